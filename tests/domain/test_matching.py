from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from agent.domain.errors import Cause, UpdateError
from agent.domain.matching import assign, misfits
from agent.domain.query import rsql
from agent.domain.recipe import Image, Recipe, Requirement
from agent.domain.system import UNKNOWN_VERSION, Module, ModuleSettings, System


def module(id, version="1.0", handler="file", part=None, **attributes):
    settings = ModuleSettings(handler=handler, part=part)
    return Module(id, id.split("-")[0], version, attributes, settings)


def image(query, version="2.0", name="firmware", **more):
    return Image(name, version, (), query.replace("@", "attribute."), **more)


def needs(query, count="count=ge=1"):
    return Requirement(query.replace("@", "attribute."), count)


def recipe(*entries):
    images = tuple(entry for entry in entries if isinstance(entry, Image))
    requirements = tuple(entry for entry in entries if isinstance(entry, Requirement))
    return Recipe("aB3dE6gH9jK2", "Spring", "2", "", images, requirements)


def system(*modules):
    return System(modules[0].id, modules)


def plan(recipe, *modules, allow_downgrade=False):
    assignments = assign(recipe, system(*modules), allow_downgrade=allow_downgrade)
    return [f"{a.module.id} {'=' if a.current else '>'} {a.image.version}" for a in assignments]


def refusal(recipe, *modules):
    with pytest.raises(UpdateError) as raised:
        plan(recipe, *modules)
    return raised.value.cause, str(raised.value)


def test_modules_go_by_order_then_file_then_inventory():
    entries = recipe(image("@type==gw", order=5), image("@type==pump"), image("@type==fan"))
    modules = (
        module("gw"),
        module("fan"),
        module("pump-9"),
        module("meter"),
        module("pump-1", "2.0"),
    )
    assert plan(entries, *modules) == ["pump-9 > 2.0", "pump-1 = 2.0", "fan > 2.0", "gw > 2.0"]


def test_each_failing_count_is_explained():
    entries = recipe(image("@type==fan"), needs("@type==pump", "count==0"), needs("@type==gw"))
    assert misfits(entries, system(module("gw"), module("pump"))) == [
        'image "firmware" 2.0 needs count=ge=1 for attribute.type==fan, but 0 modules match',
        "the recipe needs count==0 for attribute.type==pump, but 1 module matches",
    ]


def test_the_refusal_for_many_misfits_stays_short():
    cause, message = refusal(recipe(*(image(f"@id=={n}") for n in range(100))), module("gw"))
    assert cause is Cause.FIT
    assert message.endswith("and 95 more")


def test_a_system_partly_at_the_target_still_fits():
    entries = recipe(image("@type==pump;@version==1.0", count_query="count==2"))
    modules = (
        module("pump-1", "2.0"),
        module("pump-2"),
        module("pump-3", "1.5"),
        module("gw", "2.0"),
    )
    assert plan(entries, *modules) == ["pump-1 = 2.0", "pump-2 > 2.0"]


def test_a_module_at_the_target_counts_against_an_upper_bound():
    entries = recipe(image("@type==pump;@version==1.0", count_query="count=le=1"))
    assert refusal(entries, module("pump-1", "2.0"), module("pump-2"))[0] is Cause.FIT


@pytest.mark.parametrize(
    "requirement", [needs("@type==gw;@version==1.0"), needs("@version=lt=1.0", "count==0")]
)
def test_a_requirement_on_a_version_survives_the_update(requirement):
    entries = recipe(image("@type==gw"), requirement)
    assert plan(entries, module("gw")) == ["gw > 2.0"]
    assert plan(entries, module("gw", "2.0")) == ["gw = 2.0"]
    assert refusal(entries, module("gw", "0.9"))[0] is Cause.FIT


def test_sharing_a_version_number_with_an_image_excuses_no_other_module():
    entries = recipe(image("@type==gw"), needs("@type==meter;@version=ge=3"))
    assert refusal(entries, module("gw"), module("meter", "2.0"))[0] is Cause.FIT


def test_stepping_stones_move_each_module_one_step():
    entries = recipe(image("@version==1.0", "2.0"), image("@version==2.0", "3.0"))
    assert plan(entries, module("a"), module("b", "2.0")) == ["a > 2.0", "b > 3.0"]
    assert plan(entries, module("a", "2.0"), module("b", "3.0")) == ["a > 3.0", "b = 3.0"]
    assert plan(entries, module("a", "3.0"), module("b", "3.0")) == ["a = 3.0", "b = 3.0"]


def test_two_roads_to_one_version_fit_afterwards():
    entries = recipe(*(image(f"@version=={v}", "3", count_query="count==1") for v in "12"))
    assert plan(entries, module("a", "3"), module("b", "3")) == ["a = 3", "b = 3"]


def test_two_entries_for_one_module_are_refused():
    entries = recipe(image("@type==pump", name="one"), image("@hw==B", name="other"))
    cause, message = refusal(entries, module("pump-1", hw="B"))
    assert cause is Cause.RECIPE
    assert all(word in message for word in ("one", "other", "pump-1"))


def test_a_handler_is_needed_only_for_a_change():
    entries = recipe(image("@type==meter"))
    assert refusal(entries, module("meter", handler=None))[0] is Cause.DEVICE
    assert plan(entries, module("meter", "2.0", handler=None)) == ["meter = 2.0"]


def test_a_downgrade_must_be_allowed():
    entries = recipe(image("@type==gw", "1.9"))
    assert refusal(entries, module("gw", "1.10"))[0] is Cause.DOWNGRADE
    assert plan(entries, module("gw", "1.10"), allow_downgrade=True) == ["gw > 1.9"]


@pytest.mark.parametrize("version", ["abc", UNKNOWN_VERSION])
def test_a_module_of_unknown_version_takes_any_image(version):
    entries = recipe(image("@type==gw", version))
    assert plan(entries, module("gw", UNKNOWN_VERSION)) == [f"gw > {version}"]


def test_a_part_selects_instead_of_a_query():
    modules = module("gw", part="os"), module("app", "2.0")
    assert plan(recipe(image("", part="os"), image("", part="app")), *modules) == [
        "gw > 2.0",
        "app = 2.0",
    ]
    cause, message = refusal(recipe(image("", part="bApp")), *modules)
    assert cause is Cause.FIT
    assert '"bApp"' in message


@pytest.mark.parametrize("version", ["1.0", "2.0"])
@pytest.mark.parametrize("query", ["@id==m{}", "@type==m{};@version=lt=2", "@hw==B;@id==m{}"])
def test_work_grows_with_the_modules_not_with_their_square(monkeypatch, query, version):
    looks = []
    matches = rsql._Membership.matches
    monkeypatch.setattr(
        rsql._Membership, "matches", lambda *a, **k: looks.append(1) or matches(*a, **k)
    )
    entries = recipe(*(image(query.format(n)) for n in range(1000)))
    assert len(plan(entries, *(module(f"m{n}", version, hw="B") for n in range(1000)))) == 1000
    assert 1000 <= len(looks) <= 10_000


terms = st.sampled_from(
    ["@type==a", "@type!=a", "@id=in=(a-0,b-1)", "@version==1", "@version=lt=2", "@version!=3"]
)
query_texts = st.recursive(
    terms,
    lambda inner: st.builds("({}{}{})".format, inner, st.sampled_from(";,"), inner),
    max_leaves=4,
)
inventories = st.lists(st.tuples(st.sampled_from("ab"), st.sampled_from("123")), min_size=1).map(
    lambda rows: [module(f"{kind}-{n}", version) for n, (kind, version) in enumerate(rows)]
)


@given(query_texts, inventories)
def test_the_index_selects_what_a_look_at_every_module_would(text, modules):
    entry = image(text, "3", count_query="count=ge=0")
    query = rsql.parse_query(entry.module_query)
    expected = [
        m for m in modules if query.matches(m.properties(), ignore_version=m.version == "3")
    ]
    assert [
        a.module for a in assign(recipe(entry), system(*modules), allow_downgrade=False)
    ] == expected


@given(
    query_texts, query_texts, st.sampled_from(["count==0", "count==1", "count=ge=1"]), inventories
)
def test_installing_a_recipe_never_stops_it_from_fitting(selected, required, count, modules):
    entries = recipe(image(selected, "9", count_query="count=ge=0"), needs(required, count))
    if not misfits(entries, system(*modules)):
        updated = {a.module.id for a in assign(entries, system(*modules), allow_downgrade=False)}
        after = [replace(m, version="9") if m.id in updated else m for m in modules]
        assert misfits(entries, system(*after)) == []


def test_queries_that_would_take_minutes_on_a_full_system_are_refused():
    meters = [module(f"meter-{number}") for number in range(10_000)]
    by_pattern = recipe(*(needs(f"@id==*-{number}") for number in range(1000)))
    with pytest.raises(UpdateError, match="more than 10000000 comparisons") as refusal:
        plan(by_pattern, *meters)
    assert refusal.value.cause is Cause.RECIPE
    assert misfits(by_pattern, system(*meters)) == [str(refusal.value)]

    by_id = recipe(*(needs(f"@type==meter;@id==meter-{number}") for number in range(1000)))
    assert misfits(by_id, system(*meters)) == []

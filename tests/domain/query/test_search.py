import copy

import pytest
from hypothesis import given
from hypothesis import strategies as st

from agent.domain.errors import ConfigError
from agent.domain.query.search import count_things, search_things


def thing(thing_id, **attributes):
    return {"thingId": thing_id, "attributes": attributes, "_revision": 1}


def ids(page):
    return [item["thingId"] for item in page["items"]]


THINGS = [
    thing("valve:1", floor=2, place={"room": "a", "shelf": 1}),
    thing("pump:2", floor=10),
    thing("pump:1", floor=2),
    thing("gateway:1"),
]
MANY = [thing(f"pump:{n:03}") for n in range(230)]


def test_a_page_has_25_things_by_id_unless_asked_otherwise():
    assert ids(search_things(MANY[::-1])) == [item["thingId"] for item in MANY[:25]]
    assert len(search_things(MANY, option="size(200)")["items"]) == 200
    assert search_things(MANY, default_size=None) == {"items": MANY}
    assert "cursor" not in search_things(THINGS, option="size(4)")


@pytest.mark.parametrize(
    ("option", "expected"),
    [
        ("sort(+attributes/floor)", ["gateway:1", "pump:1", "valve:1", "pump:2"]),
        ("sort(-attributes/floor,-thingId)", ["pump:2", "valve:1", "pump:1", "gateway:1"]),
        ("size(1),sort( _namespace)", ["gateway:1"]),  # a plus that a URL turned into a space
    ],
)
def test_sorting(option, expected):
    assert ids(search_things(THINGS, option=option)) == expected


def test_namespaces_and_the_filter_narrow_a_search_and_a_count():
    query = {"namespaces": "pump,gateway", "filter": "not(eq(attributes/floor,10))"}

    assert ids(search_things(THINGS, **query)) == ["gateway:1", "pump:1"]
    assert count_things(THINGS, **query) == 2
    assert count_things(MANY) == len(MANY)
    assert count_things([thing("can:pump:1", type="can:pump")], namespaces="can:pump") == 1


@pytest.mark.parametrize(
    ("fields", "expected"),
    [
        ("thingId,_namespace,absent/x", {"thingId": "valve:1", "_namespace": "valve"}),
        ("attributes(floor,place/room)", {"attributes": {"floor": 2, "place": {"room": "a"}}}),
        ("attributes,attributes/place/room", {"attributes": THINGS[0]["attributes"]}),
        ("attributes/place/room,attributes", {"attributes": THINGS[0]["attributes"]}),
    ],
)
def test_fields_select_parts_and_leave_the_things_alone(fields, expected):
    things = copy.deepcopy(THINGS)

    assert search_things(things, fields=fields, namespaces="valve")["items"] == [expected]
    assert things == THINGS


@pytest.mark.parametrize(
    ("parameter", "text", "problem"),
    [
        ("option", "size(0)", "position 6: expected a size from 1 to 200"),
        ("option", "size(201)", "1 to 200"),
        ("option", "size(1),size(2)", "position 9: size is given twice"),
        ("option", "sort(thingId)", "'\\+' or '-'"),
        ("option", "limit(0,5)", "sort, size or cursor"),
        ("option", "cursor()", "expected a cursor"),
        ("option", "cursor(nönsense)", "cursor is not valid"),
        ("fields", "thingId,", "invalid fields at position 9"),
        ("fields", "a(" * 100, "nested"),
        ("filter", "eq(", "invalid filter"),
    ],
)
def test_bad_input_is_refused_even_with_nothing_to_search(parameter, text, problem):
    with pytest.raises(ConfigError, match=problem):
        search_things([], **{parameter: text})


QUERY = {"filter": "exists(attributes/floor)", "namespaces": "pump,valve"}
CURSOR = search_things(THINGS, option="sort(-attributes/floor),size(1)", **QUERY)["cursor"]


def test_a_cursor_alone_goes_on_with_its_search():
    assert ids(search_things(THINGS, option=f"cursor({CURSOR})")) == ["pump:1", "valve:1"]


@pytest.mark.parametrize(
    "change",
    [
        {"filter": "exists(thingId)"},
        {"namespaces": "pump"},
        {"option": f"cursor({CURSOR}),sort(+attributes/floor)"},
    ],
)
def test_a_cursor_refuses_another_search(change):
    with pytest.raises(ConfigError, match="another"):
        search_things(THINGS, **{"option": f"cursor({CURSOR})", **QUERY, **change})


def test_a_cursor_that_is_cut_short_is_refused():
    for length in range(1, len(CURSOR)):
        with pytest.raises(ConfigError, match="not valid"):
            search_things(THINGS, option=f"cursor({CURSOR[:length]})")


def test_things_that_go_between_pages_shift_nothing():
    cursor = search_things(MANY, option="size(2)")["cursor"]

    assert ids(search_things(MANY[2:], option=f"size(1),cursor({cursor})")) == ["pump:002"]


values = st.sampled_from([None, True, False, 0, 1, 1.0, -2.5, 10**30, "", "a", "é", [1], {"k": 1}])


@given(
    st.lists(st.dictionaries(st.sampled_from("ab"), values), max_size=12),
    st.lists(st.sampled_from(["+attributes/a", "-attributes/a", "-attributes/b"]), min_size=1),
    st.integers(1, 5),
)
def test_the_pages_add_up_to_the_whole_list(attributes, keys, size):
    things = [thing(f"t:{n}", **table) for n, table in enumerate(attributes)]
    sort = f"sort({','.join(keys[:3])})"

    pages = [search_things(things[::-1], option=f"{sort},size({size})")]
    while cursor := pages[-1].get("cursor"):
        pages.append(search_things(things, option=f"{sort},size({size}),cursor({cursor})"))

    whole = search_things(things, option=sort, default_size=None)
    assert [i for page in pages for i in ids(page)] == ids(whole)
    assert len(whole["items"]) == len(things)

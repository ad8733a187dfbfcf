from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from agent.daemon.configuration import read_configuration
from agent.domain.errors import ConfigError

BASE = """\
gateway_id = "gw"
state_dir = "state"
[trust]
keys = ["release.pem"]
[[modules]]
id = "gw"
type = "gateway"
attributes = { site = "Köln", fw = 1.10 }
"""
SERVER = '[server]\nurl = "http://127.0.0.1:1"\nauth = { token_file = "t" }\n'


@pytest.fixture
def load(tmp_path):
    def load(text, encoding="utf-8"):
        (tmp_path / "agent.toml").write_bytes(text.encode(encoding))
        return read_configuration(tmp_path / "agent.toml")

    return load


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_files_as_people_save_them(load, tmp_path, encoding, newline):
    config = load(BASE.replace("\n", newline), encoding)

    assert config.state_dir == tmp_path / "state"
    assert config.declared_modules[0].properties().items() >= {"site": "Köln", "fw": "1.10"}.items()


def test_a_legacy_code_page_is_named_and_not_guessed(load):
    with pytest.raises(ConfigError, match="line 8 is not valid UTF-8"):
        load(BASE, "cp1252")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('state_dirr = "x"\n' + BASE, 'state_dirr: unknown key; did you mean "state_dir"?'),
        (
            BASE + SERVER + "pol_interval = 1",
            'server.pol_interval: unknown key; did you mean "poll',
        ),
        (BASE + SERVER + 'poll_interval = "soon"', "server.poll_interval: must be a duration"),
        (BASE + SERVER + "[server.retry]\natempts = 1", 'did you mean "attempts"?'),
        (BASE + "version = 1.10", 'modules[0].version: must be text; put it in quotes: "1.10"'),
        (BASE + "version = 1.0.0", "not valid TOML"),
        (BASE + 'helth = ["x"]', 'modules[0].helth: unknown key; did you mean "health"?'),
        (BASE + 'handler = "flie"', 'unknown handler "flie"; did you mean "file"?'),
        (BASE + 'handler = "file"', "modules[0].path: is missing"),
        (BASE + 'handler = "file"\npth = "x"', 'modules[0].pth: unknown key; did you mean "path"?'),
        (BASE + 'path = "x"', 'modules[0].path: needs handler = "file"'),
        (BASE + 'handler = "command"\ninstall = ["x"]', "or else irreversible = true"),
        (BASE + 'health = "check --all"', "modules[0].health: must be a list of strings"),
        (BASE + 'discover = ["x"]', "needs either id"),
        (BASE + '[[modules]]\nid = "gw"\ntype = "t"', 'modules[1].id: "gw" is used twice'),
        (BASE.replace('"gw"', '"other"', 1), 'gateway_id: no module has id = "other"'),
        (BASE.replace('keys = ["release.pem"]', ""), "trust.keys: is missing"),
        (BASE.replace("site", "version"), "move it out of attributes"),
    ],
)
def test_an_error_names_the_file_the_key_and_the_cure(load, tmp_path, text, message):
    with pytest.raises(ConfigError) as error:
        load(text)

    assert str(error.value).startswith(f"{tmp_path / 'agent.toml'}: ")
    assert message in str(error.value).splitlines()[0]


@pytest.mark.parametrize(
    ("text", "seconds"),
    [('"90s"', 90), ('"1h30m"', 5400), ('"50ms"', 0.05), ("2.5", 2.5), ("3", 3)],
)
def test_durations(load, text, seconds):
    assert load(f"{BASE}{SERVER}poll_interval = {text}").server.poll_interval == seconds


def test_drop_ins_add_modules_and_override_keys_in_name_order(load, tmp_path):
    drop_ins = tmp_path / "conf.d"
    drop_ins.mkdir()
    (drop_ins / "20.toml").write_text('[server]\npoll_interval = "2s"')
    (drop_ins / "10.toml").write_text(
        '[server]\npoll_interval = "1s"\n[[modules]]\nid = "a"\ntype = "t"\n'
        'handler = "file"\npath = "a"'
    )

    config = load(BASE + SERVER)

    assert (config.server.poll_interval, config.server.auth.token_file) == (2, tmp_path / "t")
    assert config.declared_modules[1].settings.options == {"path": str(drop_ins / "a")}

    (drop_ins / "30.toml").write_text('[[modules]]\nid = "b"')
    with pytest.raises(ConfigError, match=r"30\.toml: modules\[2\]\.type: is missing"):
        load(BASE + SERVER)


KEYS = "id type version handler path install health timeout attributes discover server url auth"
VALUES = [
    "1",
    "1.5",
    "nan",
    '""',
    '"file"',
    '"\\u0000"',
    "true",
    "[]",
    "[1]",
    '["x"]',
    "{}",
    "{a=1}",
    "07:32:00",
]
ASSIGNMENTS = st.lists(
    st.tuples(st.sampled_from(KEYS.split()), st.sampled_from(VALUES)), max_size=3
)


@given(
    ASSIGNMENTS,
    st.sampled_from(["[[modules]]\n", "[server]\n", "[policy]\n", ""]),
    st.text(max_size=3),
)
def test_any_file_gives_a_configuration_or_our_own_error(load, assignments, table, noise):
    lines = "".join(f"{key} = {value}\n" for key, value in assignments)
    for text in (BASE + table + lines, lines + BASE, BASE + noise):
        with suppress(ConfigError):
            assert load(text).gateway_id == "gw"

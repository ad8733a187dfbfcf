import pytest

from agent.daemon.configuration import read_configuration
from agent.domain.errors import ConfigError

URL = "http://listener.example/updates"
LISTENER = {"port": 8443, "allow": ["192.0.2.1"], "username": "u", "password_file": "p"}
SECURED = LISTENER | {"cert_file": "c"}


@pytest.mark.parametrize(
    ("key", "value", "problem"),
    [
        ("callbacks", [{"url": URL, "password_file": "p"}], "password unencrypted"),
        ("callbacks", [{"url": "https://u:hunter2@listener.example"}], "use username"),
        ("callbacks", [{"url": URL}, {"url": URL}], "given twice"),
        ("callbacks", [{"url": URL, "acount_name": "1"}], 'did you mean "account_name"'),
        ("callback_listener", LISTENER, "needs cert_file"),
        ("callback_listener", SECURED | {"allow": []}, "allow is empty"),
        ("callback_listener", SECURED | {"allow": ["192.0.2.1/24"]}, "without host bits"),
        ("callback_listener", SECURED | {"address": "modem"}, "IP address"),
        ("callback_listener", SECURED | {"max_hold": "7h"}, "or less"),
    ],
)
def test_an_unsafe_or_mistaken_table_is_refused(device, key, value, problem):
    device.add("gw")
    device.settings[key] = value

    with pytest.raises(ConfigError, match=problem) as caught:
        read_configuration(device.write_config())

    assert "hunter2" not in str(caught.value)

import pytest

from agent.daemon.configuration import read_configuration
from agent.domain.errors import ConfigError
from tests.support.device import Device


@pytest.mark.parametrize(
    ("policy", "complaint"),
    [
        ({"consent": "always"}, "policy.consent: .*'download'"),
        ({"windows": ["Sat", "Mon 2-4"]}, r"policy.windows\[1\]: .*write it like"),
        ({"windows": "Sat"}, "policy.windows: must be a list"),
        ({"timezone": "Mars/Olympus"}, "policy.timezone: unknown time zone"),
        ({"timezone": "Europe"}, "policy.timezone: unknown time zone"),
        ({"timezone": "/etc/localtime"}, "policy.timezone: unknown time zone"),
        ({"conditions": ["ge(attributes/charge"]}, r"policy.conditions\[0\]: .*position"),
        ({"conditions": [" "]}, r"policy.conditions\[0\]: is empty"),
    ],
)
def test_a_wrong_policy_is_refused_when_it_is_loaded(tmp_path, policy, complaint):
    device = Device(tmp_path)
    device.add("gw")
    device.settings["policy"] = policy

    with pytest.raises(ConfigError, match=complaint):
        read_configuration(device.write_config())

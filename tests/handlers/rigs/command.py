from tests.handlers.rigs.file import FileRig
from tests.support.device import traced


class CommandRig(FileRig):
    handler = "command"

    def set_up(self):
        verify = traced("verify", 'cmp "$SOUP_ARTIFACT" "$SOUP_ID.bin"')
        self.device.add_command(self.id, verify=verify)

    def remove_tool(self):
        self.table["rollback"] = ["no-such-flasher", "{work_dir}/previous"]
        return "no-such-flasher"

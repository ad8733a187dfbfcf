"""A real nginx on loopback, as any user, with everything in one scratch folder."""

from contextlib import contextmanager

from tests.support.daemons import free_port, listening
from tests.support.tools import require


def tls(folder, certificate, client_ca=None, verify_client="on"):
    """Directives for a trustme certificate, and for checking clients against a trustme CA."""
    pem = folder / "server.pem"
    certificate.private_key_and_cert_chain_pem.write_to_path(pem)
    directives = f"ssl_certificate {pem}; ssl_certificate_key {pem};"
    if client_ca:
        client_ca.cert_pem.write_to_path(folder / "clients.pem")
        directives += f"ssl_client_certificate {folder}/clients.pem;"
        directives += f"ssl_verify_client {verify_client};"
    return directives


@contextmanager
def nginx(folder, directives):
    """Yields the URL of one server block: https if `directives` name a certificate."""
    program, port, secure = require("nginx"), free_port(), "ssl_certificate " in directives
    kinds = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    (folder / "nginx.conf").write_text(f"""
        daemon off;
        master_process off;
        pid {folder}/nginx.pid;
        events {{}}
        http {{
            {"".join(f"{kind}_temp_path {folder}/{kind};" for kind in kinds)}
            access_log {folder}/access.log;
            default_type application/octet-stream;
            sendfile on;
            server {{
                listen 127.0.0.1:{port} {"ssl" if secure else ""};
                {directives}
            }}
        }}
    """)
    argv = [program, "-p", folder, "-e", "stderr", "-c", folder / "nginx.conf"]
    with listening(argv, port, folder / "nginx.log"):
        yield f"{'https' if secure else 'http'}://127.0.0.1:{port}"

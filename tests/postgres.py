"""A throwaway PostgreSQL cluster, which listens only on a socket in its own folder."""

import contextlib
import os
import shutil
import subprocess
import tempfile
from pathlib import Path
from urllib.parse import quote

import pytest

PASSWORD = "swordfish-7Qx"
_SETTINGS = "listen_addresses = ''\nfsync = off\nlog_statement = all\n"


class Cluster:
    def __init__(self, programs, folder, owner):
        self._programs, self.folder, self._owner = programs, folder, owner

    def _run(self, program, *arguments):
        # Popen's own `user` needs a full fork, whose child crashes in gRPC's handlers.
        as_owner = ["setpriv", "--reuid", self._owner, "--regid", self._owner, "--init-groups"] if self._owner else []
        command = [*as_owner, self._programs / program, "-D", self.folder / "data", *arguments]
        ended = subprocess.run(command, cwd=self.folder, capture_output=True, text=True, timeout=90)
        assert ended.returncode == 0, ended.stdout + ended.stderr

    def create(self):
        (secret := self.folder / "password").write_text(PASSWORD)
        secret.chmod(0o644)
        self._run("initdb", "-U", "site", "--pwfile", secret, "-A", "scram-sha-256", "-E", "UTF8", "--no-locale", "-N")
        with (self.folder / "data" / "postgresql.conf").open("a") as file:
            file.write(f"{_SETTINGS}port = 5432\nunix_socket_directories = '{self.folder}'\n")

    def start(self):
        self._run("pg_ctl", "-l", self.folder / "log", "-w", "start")

    def stop(self):
        if (self.folder / "data" / "postmaster.pid").exists():
            self._run("pg_ctl", "-m", "fast", "-w", "stop")

    def url(self, password=PASSWORD):
        return f"postgresql://site:{password}@{quote(str(self.folder), safe='')}:5432/postgres"

    def connect(self):
        import psycopg

        return psycopg.connect(self.url(), autocommit=True)

    def execute(self, statement):
        with self.connect() as connection:
            cursor = connection.execute(statement)
            return cursor.fetchall() if cursor.description else None

    def load(self, name, columns, frame):
        self.execute(f"drop table if exists {name}; create table {name} ({columns})")
        with self.connect() as connection, connection.cursor().copy(f"copy {name} from stdin (format csv)") as copy:
            copy.write(frame.to_csv(index=False, header=False, float_format="%.15g"))

    @property
    def log(self):
        return (self.folder / "log").read_text()


@contextlib.contextmanager
def cluster():
    pytest.importorskip("psycopg", reason="queries need the extra `postgres`")
    found = [*filter(None, [shutil.which("initdb")]), *sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb"))]
    if not found:
        pytest.skip("PostgreSQL's server is not installed; Debian has it in postgresql")
    owner = "postgres" if os.geteuid() == 0 else None
    # pytest's own folders are closed to other users, and too long for a socket's name.
    with tempfile.TemporaryDirectory(prefix="starfed-pg") as folder:
        if owner:
            try:
                shutil.chown(folder, owner)
            except LookupError:
                pytest.skip("PostgreSQL does not run as root, and there is no user `postgres`")
        made = Cluster(Path(found[0]).resolve().parent, Path(folder), owner)
        made.create()
        try:
            made.start()
            yield made
        finally:
            made.stop()

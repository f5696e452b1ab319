"""Real PostgreSQL and MariaDB servers on loopback. The user `me` may do anything, with PASSWORD."""

import glob
import os
import shutil
import subprocess
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

import pandas as pd
import sqlalchemy
from programs import free_ports

PASSWORD = "not-for-the-log"


def connect(url):
    return sqlalchemy.create_engine(url, poolclass=sqlalchemy.NullPool)


def execute(url, *statements):
    """Gives the rows of the last."""
    with connect(url).execution_options(isolation_level="AUTOCOMMIT").connect() as connection:
        answer = [connection.execute(sqlalchemy.text(statement)) for statement in statements][-1]
        return answer.all() if answer.returns_rows else None


def read_table(url, name="peekproof_results"):
    everything = sqlalchemy.select(sqlalchemy.text("*")).select_from(sqlalchemy.table(name))
    # Not read_sql_query, since pandas refuses the lowest SQLAlchemy that we allow.
    with connect(url).connect() as connection:
        answer = connection.execute(everything)
        rows = pd.DataFrame.from_records(answer.all(), columns=list(answer.keys()), coerce_float=True)
    return rows.assign(window_end=pd.to_datetime(rows.window_end, utc=True))


class Postgres:
    """It is set up for logical replication."""

    scheme = "postgresql+psycopg"
    waiting = "SELECT count(*) FROM pg_locks WHERE NOT granted"

    def __init__(self, folder):
        (self.port,), self.folder = free_ports(1), folder
        self.owner = "postgres" if os.geteuid() == 0 else None
        self.url = f"{self.scheme}://me:{PASSWORD}@127.0.0.1:{self.port}/postgres"
        if self.owner:
            shutil.chown(folder, self.owner)
        (folder / "password").write_text(PASSWORD)
        self._control("init", "-o", "-U me -A scram-sha-256 -E UTF8 --pwfile password --no-sync")
        with open(folder / "data/postgresql.conf", "a") as file:
            file.write(f"port = {self.port}\nlisten_addresses = '127.0.0.1'\nunix_socket_directories = ''\n")
            file.write("wal_level = logical\nfsync = off\ntimezone = 'Asia/Tokyo'\n")

    def start(self):
        self._control("start")

    def crash(self):
        self._control("stop", "-m", "immediate")

    def _control(self, *words):
        pg_ctl = shutil.which("pg_ctl") or max(glob.glob("/usr/lib/postgresql/*/bin/pg_ctl"))
        subprocess.run([pg_ctl, "-s", "-D", "data", *words], cwd=self.folder, user=self.owner, check=True)


class MariaDB:
    """With its built-in defaults, which may be a Latin character set, and ignore case."""

    scheme = "mysql+pymysql"
    waiting = "SELECT count(*) FROM information_schema.innodb_lock_waits"

    def __init__(self, folder):
        (self.port,), self.folder = free_ports(1), folder
        self.url = f"{self.scheme}://me:{PASSWORD}@127.0.0.1:{self.port}/mysql"
        self.options = ["--no-defaults", f"--datadir={folder}/data", "--innodb-log-file-size=16M"]
        self.options += ["--user=root"] if os.geteuid() == 0 else []
        subprocess.run(
            ["mariadb-install-db", *self.options, "--skip-test-db"], check=True, capture_output=True
        )
        (folder / "init.sql").write_text(
            f"CREATE OR REPLACE USER me IDENTIFIED BY '{PASSWORD}';\n"
            "GRANT ALL ON *.* TO me WITH GRANT OPTION;\n"
        )

    def start(self):
        listening = ["--bind-address=127.0.0.1", f"--port={self.port}", f"--socket={self.folder}/socket"]
        program = shutil.which("mariadbd") or "/usr/sbin/mariadbd"
        self.process = subprocess.Popen(
            [program, *self.options, *listening, "--skip-name-resolve", f"--init-file={self.folder}/init.sql"]
        )
        while True:
            try:
                return execute(self.url, "SELECT 1")
            except sqlalchemy.exc.OperationalError:
                assert self.process.poll() is None
                time.sleep(0.1)

    def crash(self):
        self.process.kill()
        self.process.wait()


@contextmanager
def serving(kind):
    # Not under pytest's folder, which PostgreSQL's own user cannot enter.
    with tempfile.TemporaryDirectory() as folder:
        server = kind(Path(folder))
        server.start()
        try:
            yield server
        finally:
            server.crash()

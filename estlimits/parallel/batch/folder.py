"""The private folder that holds one run's key and its workers' logs."""

import shutil
from pathlib import Path

from estlimits._tools.files import writing


class JobFolder:
    """It lies in the working folder, which the nodes can see, and goes when the run ends.

    Whoever can talk to a Dask scheduler can run code as its owner, and a cluster has many users.
    So the scheduler and the workers talk only to holders of a key that is made for this run.
    """

    def __init__(self, name: str) -> None:
        from distributed import Security

        # Relative, as dask-jobqueue does not quote paths.
        self.path = Path(name)
        self.security = Security.temporary()
        self._key, self._certificate = self.path / "key.pem", self.path / "certificate.pem"
        self._kept = False

    def __enter__(self) -> "JobFolder":
        with writing(self.path):
            self.path.mkdir(mode=0o700)
            self._key.write_text(self.security.tls_worker_key)
            self._certificate.write_text(self.security.tls_worker_cert)
        return self

    def __exit__(self, *_: object) -> None:
        self._key.unlink(missing_ok=True)
        self._certificate.unlink(missing_ok=True)
        if not self._kept:
            shutil.rmtree(self.path, ignore_errors=True)

    @property
    def worker_flags(self) -> list[str]:
        certificate = str(self._certificate)
        return [
            "--tls-ca-file",
            certificate,
            "--tls-cert",
            certificate,
            "--tls-key",
            str(self._key),
        ]

    def keep_logs(self) -> str:
        """Keeps them if there are any, and gives the end of a message that points to them."""
        logs = [log for log in self.path.glob("*.err") if log.stat().st_size]
        if not logs:
            return "; no job has written a log in this folder, which the nodes must be able to see"
        self._kept = True
        newest = max(logs, key=lambda log: log.stat().st_mtime_ns)
        lines = newest.read_text(errors="replace").strip().splitlines()
        # Dask goes on logging as it closes, after the line that tells why.
        telling = [line for line in lines if " - INFO - " not in line] or lines or [""]
        return f"; the log {newest} says: {telling[-1].strip()}"

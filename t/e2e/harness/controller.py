"""A controller: an instance that agents and Jobs reach over gRPC."""

from typing import Any, Optional

from .agent import Agent
from .credentials import Credentials
from .instance import Instance
from .stand_in_job import StandInJob


class Controller(Instance):
    @property
    def address(self) -> str:
        """For clients; a relative socket path is made absolute."""
        listen = self.settings["grpc"]["listen"]
        return f"unix:{self.dir / listen[5:]}" if listen.startswith("unix:") else listen

    def credentials(self, model: str = "main") -> Credentials:
        return Credentials(self.dir / "secrets" / model)

    def restart(self) -> Agent:
        """Returns an agent that is connected to the new run."""
        self.quit()
        return self.start().agent()

    def agent(self, **options: Any) -> Agent:
        """A new connection; takes `token` and `ca`."""
        agent = Agent(self.address, **options)
        self._clients.append(agent)
        return agent

    def job_id(self, model: str = "main") -> str:
        entry = next(entry for entry in self.settings["models"] if entry["name"] == model)
        return (self.dir / entry["job_id_file"]).read_text().strip()

    def stand_in_job(
        self, model: str = "main", capacity: int = 8, job_id: Optional[str] = None,
        abilities: int = 0,
    ) -> StandInJob:
        job_id = self.job_id(model) if job_id is None else job_id
        job = StandInJob(self.address, job_id, model, capacity, abilities)
        self._clients.append(job)
        return job

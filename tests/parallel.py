"""Make tiny searches divide, and reach their workers."""

from pyomo_bilevel.backends import scip_handover
from pyomo_bilevel.methods.engines import value_function
from pyomo_bilevel.solving.parallel import crew, job
from pyomo_bilevel.tasks import work


def give_at_once(monkeypatch):
    monkeypatch.setattr(scip_handover, "_PATIENCE", 0)
    monkeypatch.setattr(scip_handover, "_FEWEST_OPEN", 1)
    monkeypatch.setattr(value_function, "_ROUNDS_TO_SPLIT", 2)


def leave_it_to_the_workers(monkeypatch):
    """The caller passes on the whole search, and takes a part only if a worker has failed."""
    real = job.Job.parts

    def parts(self):
        self.dismiss(job._HOME)
        work.wait_until(lambda: self.has_failed or not self.open_parts)
        return real(self)

    monkeypatch.setattr(job.Job, "parts", parts)
    monkeypatch.setattr(crew, "_HEAD_START_SECONDS", 0)

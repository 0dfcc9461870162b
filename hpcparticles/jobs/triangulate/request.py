"""Plans the memory of a job that triangulates."""

from __future__ import annotations

from hpcparticles.inputs.particle_input import ParticleInput
from hpcparticles.jobs.triangulate.solver import triangulation_memory
from hpcparticles.memory.estimate import MemoryEstimate
from hpcparticles.memory.plan import plan_memory
from hpcparticles.parallel.driver import Driver


def planned_driver(driver: Driver, given: ParticleInput, further: MemoryEstimate, what: str, remedy: str) -> Driver:
    """`further` is what the job needs besides the triangulation."""
    driver = driver.on_host()
    estimate = triangulation_memory(given.dims).times(given.count).plus(further)
    return plan_memory(driver, estimate, given.count, what, remedy, per_thread=True).applied_to(driver)

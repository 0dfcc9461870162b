"""Plans the memory of a job that triangulates."""

from __future__ import annotations

from hpcparticles.inputs.particle_input import ParticleInput
from hpcparticles.jobs.triangulate.solver import triangulation_memory
from hpcparticles.memory.estimate import MemoryEstimate
from hpcparticles.memory.plan import plan_memory
from hpcparticles.parallel.driver import Driver


def planned_driver(
    driver: Driver,
    particle_input: ParticleInput,
    further: MemoryEstimate,
    what: str,
    remedy: str,
    per_thread: bool = True,
) -> Driver:
    """`further` is what the job needs besides the triangulation."""
    driver = driver.on_host()
    estimate = triangulation_memory(particle_input.dims).times(particle_input.count).plus(further)
    return plan_memory(driver, estimate, particle_input.count, what, remedy, per_thread).applied_to(driver)

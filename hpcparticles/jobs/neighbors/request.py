"""Plans the memory of a search."""

from __future__ import annotations

from hpcparticles.inputs.particle_input import ParticleInput
from hpcparticles.jobs.neighbors.nodes import checked_k
from hpcparticles.memory.estimate import bytes_of
from hpcparticles.memory.plan import plan_memory
from hpcparticles.parallel.driver import Driver


def planned_driver(driver: Driver, particle_input: ParticleInput, queries: ParticleInput, k: int) -> Driver:
    """For `k` neighbors of each query."""
    each_query = bytes_of(queries=48, routes=22, neighbors=16 * checked_k(k, max(particle_input.count, 1)))
    size = bytes_of(points=24, ids=8, tree=48) * particle_input.count + each_query * queries.count
    return plan_memory(driver, size, particle_input.count, "the query", "use a smaller k or more nodes").applied_to(
        driver
    )

"""Slow, plain implementations that share no code with the package. All boxes start at the origin."""

import itertools

import numpy as np
from scipy.optimize import linprog
from scipy.spatial import ConvexHull, HalfspaceIntersection, QhullError

SPLINES = {
    "ngp": lambda x: ((x > -0.5) & (x <= 0.5)).astype(float),
    "cic": lambda x: np.maximum(1 - abs(x), 0),
    "tsc": lambda x: np.where(abs(x) < 0.5, 0.75 - x**2, 0.5 * np.maximum(1.5 - abs(x), 0) ** 2),
}


def images(points, size, periodic):
    shifts = np.array(list(itertools.product((0, -1, 1) if periodic else (0,), repeat=3))) * size
    return (shifts[:, None] + points).reshape(-1, 3)


def add_folded(grid, indices, weights, periodic, mirrored=False):
    if mirrored and not periodic:
        indices = [np.minimum(index % (2 * n), (-1 - index) % (2 * n)) for index, n in zip(indices, grid.shape)]
    folded = [index % n if periodic else np.clip(index, 0, n - 1) for index, n in zip(indices, grid.shape)]
    np.add.at(grid, np.ix_(*folded), weights)


def spline_masses(points, masses, shape, size, periodic, method="cic"):
    grid = np.zeros(shape)
    for position, mass in zip(points / (size / shape), masses):
        indices = [np.arange(-2, 3) + int(coordinate) for coordinate in position]
        weights = [SPLINES[method](index + 0.5 - coordinate) for index, coordinate in zip(indices, position)]
        add_folded(grid, indices, mass * np.einsum("i,j,k", *weights), periodic)
    return grid


def tess_masses(points, masses, shape, size, periodic):
    sites, site_of = np.unique(points % size if periodic else points, axis=0, return_inverse=True)
    site_masses = np.bincount(site_of.ravel(), masses)
    spacing = size / shape
    candidates = images(sites / spacing, np.array(shape), periodic)
    order = np.lexsort(candidates.T[::-1])  # argmin takes the first of equals
    centers = np.indices(shape).reshape(3, -1).T + 0.5
    nearest = [(((candidates[order] - center) * spacing) ** 2).sum(axis=1).argmin() for center in centers]
    owners = order[nearest] % len(sites)
    counts = np.bincount(owners, minlength=len(sites))
    orphans = spline_masses(sites[counts == 0], site_masses[counts == 0], shape, size, periodic)
    return (site_masses[owners] / counts[owners]).reshape(shape) + orphans


def box_halfspaces(lo, hi):
    return np.vstack([np.column_stack([-np.eye(3), lo]), np.column_stack([np.eye(3), -np.asarray(hi)])])


def cell_halfspaces(points, row, size, periodic):
    """Rows (normal, offset) with normal · x + offset <= 0 inside."""
    others = np.delete(images(points, size, periodic), row, axis=0)
    normals = others - points[row]
    planes = np.column_stack([normals, -(normals * (others + points[row]) / 2).sum(axis=1)])
    return planes if periodic else np.vstack([planes, box_halfspaces(np.zeros(3), size)])


def voronoi_volumes(points, size, periodic):
    cells = (
        HalfspaceIntersection(cell_halfspaces(points, row, size, periodic), points[row]) for row in range(len(points))
    )
    return np.array([ConvexHull(cell.intersections).volume for cell in cells])


def polytope_volume(halfspaces):
    """From every triple of planes that meets inside all the others."""
    triples = halfspaces[np.array(list(itertools.combinations(range(len(halfspaces)), 3)))]
    triples = triples[abs(np.linalg.det(triples[:, :, :3])) > 1e-12]
    corners = np.linalg.solve(triples[:, :, :3], -triples[:, :, 3:])[:, :, 0]
    corners = corners[(corners @ halfspaces[:, :3].T + halfspaces[:, 3] < 1e-12).all(axis=1)]
    try:
        return ConvexHull(corners).volume if len(corners) > 3 else 0
    except QhullError:
        return 0


def exact_masses(points, masses, shape, size, periodic):
    spacing, grid = size / shape, np.zeros(shape)
    for row, mass in enumerate(masses):
        planes = cell_halfspaces(points, row, size, periodic)
        cell = HalfspaceIntersection(planes, points[row])
        planes, volume = planes[np.unique(np.concatenate(cell.dual_facets))], ConvexHull(cell.intersections).volume
        first, last = (np.floor(bound(cell.intersections, axis=0) / spacing).astype(int) for bound in (np.min, np.max))
        for index in itertools.product(*map(range, first, last + 1)):
            voxel = box_halfspaces(index * spacing, np.add(index, 1) * spacing)
            add_folded(
                grid, np.array(index)[:, None], mass * polytope_volume(np.vstack([planes, voxel])) / volume, periodic
            )
    return grid


def nearest_neighbors(points, k, period=None, queries=None):
    """Rows and distances by the documented rule: the center, then by distance, then by row."""
    offsets = abs((points if queries is None else queries)[:, None] - points)
    distances2 = ((offsets if period is None else np.minimum(offsets, period - offsets)) ** 2).sum(axis=2)
    ranking = distances2 - (np.eye(len(points)) if queries is None else 0)
    rows = np.argsort(ranking, axis=1, kind="stable")[:, :k]
    return rows, np.sqrt(np.take_along_axis(distances2, rows, axis=1))


def power_cells(points, edges, periodic, radii, copies=2):
    """Each cell's volume, surface and centroid, in the box that the rows of `edges` span."""
    dims = len(edges)
    steps = itertools.product(*(range(-copies, copies + 1) if wraps else (0,) for wraps in periodic))
    shifts = np.array(list(steps)) @ edges
    others, weights = (shifts[:, None] + points).reshape(-1, dims), np.tile(radii**2, len(shifts))
    duals = np.linalg.inv(edges).T[~np.array(periodic)]
    cells = []
    for point, radius in zip(points, radii):
        offsets = others - point
        levels = ((offsets**2).sum(axis=1) + radius**2 - weights) / 2
        planes = np.c_[offsets, -levels][offsets.any(axis=1)]
        planes = np.r_[planes, np.c_[-duals, -duals @ point], np.c_[duals, duals @ point - 1]]
        planes /= np.linalg.norm(planes[:, :-1], axis=1, keepdims=True)
        # The center of the largest ball in the cell, which need not hold its particle.
        ball = linprog(
            -np.eye(dims + 1)[-1], np.c_[planes[:, :-1], np.ones(len(planes))], -planes[:, -1], bounds=(None, None)
        ).x
        if ball[-1] < 1e-9:
            cells.append([0, 0, *[np.nan] * dims])
            continue
        hull = ConvexHull(HalfspaceIntersection(planes, ball[:-1]).intersections)
        cones = hull.points[hull.simplices] - ball[:-1]
        centroid = np.average(cones.sum(axis=1) / (dims + 1), axis=0, weights=abs(np.linalg.det(cones)))
        cells.append([hull.volume, hull.area, *(point + ball[:-1] + centroid)])
    cells = np.array(cells)
    return cells[:, 0], cells[:, 1], cells[:, 2:]


def psnr(image, points, sigma):
    def gaussians(centers, length):
        return np.exp(-0.5 * ((np.arange(length)[:, None] + 0.5 - centers) / sigma) ** 2) / (sigma * (2 * np.pi) ** 0.5)

    rows, columns = (gaussians(np.arange(length) + 0.5, length) for length in image.shape)
    error = (
        gaussians(points[:, 1], image.shape[0]) @ gaussians(points[:, 0], image.shape[1]).T
        - rows @ (1 - image) @ columns
    )
    return -10 * np.log10(np.mean(error**2))

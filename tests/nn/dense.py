"""Every term as a dense sum over all pairs of points, written out from its formula."""

import itertools

import numpy as np


def cubic(u_x, u_y, xi):
    return (u_y - u_x) ** 3 * (1 + xi[0]) + u_x * u_y


def dense_sum(layer, u, points, volumes, cell=None, species=None, terms=None):
    """L[u] for u (batch, in, n). The mean field gives its flux, with a last axis for space."""
    ndim, total = points.shape[1], 0
    images = [np.zeros(ndim)]
    if cell is not None:
        most = int(layer.horizon * np.linalg.norm(np.linalg.inv(cell), axis=0).max()) + 1
        images = np.array(list(itertools.product(range(-most, most + 1), repeat=ndim))) @ cell
    u = u.reshape(len(u), layer.groups, -1, len(points))
    for shift in images:
        xi = points[None] + shift - points[:, None]
        r = np.linalg.norm(xi, axis=-1)
        x, y = np.nonzero(r <= layer.horizon * (1 + 1e-9))
        if len(x) == 0:
            continue
        xi, r = xi[x, y].T, np.minimum(r[x, y], layer.horizon)
        e, du = xi / np.maximum(r, 1e-300), u[..., y] - u[..., x]
        for term in terms or layer.terms:
            phi = _kernel(layer, r, term, species, x, y) * volumes[y]
            phi = phi.reshape(layer.groups, -1, *phi.shape[1:])
            if term in ("bond", "shear"):
                along = e * (e * du).sum(2, keepdims=True)
                g = phi[:, 0] * (along if term == "bond" else du - along)
            elif term == "drift":
                phi = phi.reshape(*phi.shape[:3], ndim, -1)
                g = np.einsum("goiap,ap,bgip->bgop", phi, e, du)
            elif term == "mean_field":
                g = (phi[:, 0] * u[..., x] * u[..., y])[..., None, :] * -e
            elif term == "cubic":
                g = phi[:, 0] * cubic(u[..., x], u[..., y], xi) * (r > 0)
            else:
                g = np.einsum(
                    "goip,bgip->bgop", phi, {"difference": du, "convolution": u[..., y]}[term]
                )
            total = total + g @ (x[:, None] == np.arange(len(points)))
    return total.reshape(len(u), -1, *total.shape[3:])


def _kernel(layer, r, term, species, x, y):
    if species is None:
        return layer.kernel(r, term).detach().numpy()
    pairs = itertools.product(set(species), repeat=2)
    return sum(
        layer.kernel(r, term, (a, b)).detach().numpy() * ((species[x] == a) & (species[y] == b))
        for a, b in pairs
    )


def lattice(shape, dx):
    return np.indices(shape).reshape(len(shape), -1).T * np.array(dx)


def dense_on_grid(layer, u, dx):
    """The same for u (batch, in, *grid), under the layer's boundary."""
    ndim, reach = len(dx), layer.reach(dx)
    if layer.boundary == "zeros":
        u = np.pad(u, [(0, 0)] * 2 + [(m, m) for m in reach])
    shape = u.shape[2:]
    cell = np.diag(np.multiply(shape, dx)) if layer.boundary == "periodic" else None
    points, total = lattice(shape, dx), 0
    for term in layer.terms:
        flat = u.reshape(*u.shape[:2], -1)
        out = dense_sum(layer, flat, points, np.full(len(points), np.prod(dx)), cell, terms=[term])
        out = out.reshape(*out.shape[:-1], *shape)
        if term == "mean_field":
            free = layer.boundary == "free"
            out = sum(_derivative(out[:, :, a], a - ndim, free) / dx[a] for a in range(ndim))
        total = total + out
    if layer.boundary in ("zeros", "valid"):
        total = total[(..., *(slice(m, -m) for m in reach))]
    return total


def _derivative(field, axis, one_sided):
    """That of the quartic through the five nearest points."""
    size = field.shape[axis]
    matrix = np.zeros((size, size))
    for i in range(size):
        near = np.arange(-2, 3) + (np.clip(i, 2, size - 3) if one_sided else i)
        matrix[i, near % size] = np.linalg.inv(np.vander(near - i, increasing=True))[1]
    return np.moveaxis(np.tensordot(matrix, field, (1, axis)), 0, axis)

"""The weighted least-squares plane through some points, from running sums. For use inside kernels."""

from typing import Any

from demassim.core.compiled import inlined

NO_POINTS = (0.0,) * 10
"""The weighted sums of 1, x, y, z, xx, xy, yy, xz, yz and zz."""


@inlined
def with_point(sums: Any, x: float, y: float, z: float, weight: float) -> tuple[float, ...]:
    total, sx, sy, sz, xx, xy, yy, xz, yz, zz = sums
    wx, wy, wz = weight * x, weight * y, weight * z
    squares = xx + wx * x, xy + wx * y, yy + wy * y, xz + wx * z, yz + wy * z, zz + wz * z
    return (total + weight, sx + wx, sy + wy, sz + wz, *squares)


@inlined
def fit_plane(sums: Any, ridge: float, ridge_share: float) -> tuple[float, float, float, float]:
    """The height at the origin, the slopes along x and y, and the mean squared residual.

    The positions' variance along each axis is raised by `ridge`, and by `ridge_share` of its sum over both. That
    levels the plane in a direction that its points say nothing about.
    """
    total, sx, sy, sz, xx, xy, yy, xz, yz, zz = sums
    share = 1 / total
    sx, sy, sz = sx * share, sy * share, sz * share
    xx, xy, yy = xx * share - sx * sx, xy * share - sx * sy, yy * share - sy * sy
    xz, yz, zz = xz * share - sx * sz, yz * share - sy * sz, zz * share - sz * sz
    raised = ridge + ridge_share * abs(xx + yy)
    xx, yy = xx + raised, yy + raised
    determinant = xx * yy - xy * xy
    along_x, along_y = (xz * yy - yz * xy) / determinant, (yz * xx - xz * xy) / determinant
    return sz - (along_x * sx + along_y * sy), along_x, along_y, zz - along_x * xz - along_y * yz

"""How the servers of a queue that serves everyone at once are divided."""

from types import ModuleType

from jaxsim.core.arrays import Values


def server_shares(xp: ModuleType, serving: Values, servers: Values, weights: Values) -> Values:
    """The servers that each class gets, `[..., classes]`, where all are served at once. They are
    shared in proportion to `weights`, but no customer gets more than one."""
    full = xp.zeros(serving.shape, bool)
    for _ in range(serving.shape[-1]):
        left = servers[..., None] - xp.sum(xp.where(full, serving, 0), axis=-1, keepdims=True)
        total = xp.sum(xp.where(full | (serving == 0), 0, weights), axis=-1, keepdims=True)
        shares = xp.where(full, serving, left * weights / xp.where(total > 0, total, 1))
        full = shares >= serving
    return xp.minimum(shares, serving)

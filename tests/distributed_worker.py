"""One of two processes that solve and differentiate a batch together, over loopback."""

import sys

import jax
import numpy as np
from jax.sharding import AxisType, PartitionSpec

import spinjax

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    address, rank = sys.argv[1], int(sys.argv[2])
    jax.distributed.initialize(
        address, 2, rank, coordinator_bind_address=address, initialization_timeout=120
    )
    mesh = jax.make_mesh((2,), ("batch",), axis_types=(AxisType.Auto,))
    points = np.random.default_rng(0).normal(size=(6, 3))
    own = points[3 * rank : 3 * rank + 3]
    batch = jax.make_array_from_process_local_data(
        jax.NamedSharding(mesh, PartitionSpec("batch")), own
    )

    def total(ub, batch):
        x = jax.vmap(lambda v: spinjax.project(v, ub=ub))(batch)
        return x.sum(), x

    slope, x = jax.jit(jax.grad(total, has_aux=True))(0.2, batch)
    np.testing.assert_allclose(x.addressable_data(0), np.minimum(own, 0.2), atol=1e-7)
    np.testing.assert_allclose(slope.addressable_data(0), np.sum(points > 0.2), atol=1e-7)
    jax.distributed.shutdown()

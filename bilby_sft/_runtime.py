"""How JAX is set up."""

import jax

jax.config.update("jax_enable_x64", True)  # phases reach 1e6 rad
jax.config.update("jax_cpu_enable_async_dispatch", False)

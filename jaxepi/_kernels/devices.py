"""Device selection: the device that the user chose, or else the CPU unless a GPU would be faster."""

import jax


def is_chosen() -> bool:
    """Whether the user has named a device, or left JAX no CPU."""
    return jax.default_device.value is not None or "cpu" not in (jax.config.values["jax_platforms"] or "cpu")


def local_devices() -> list[jax.Device]:
    """The devices for a job that gains nothing from an accelerator."""
    chosen = jax.default_device.value
    if chosen is None:
        return jax.local_devices(backend=None if is_chosen() else "cpu")
    return jax.local_devices(backend=chosen) if isinstance(chosen, str) else [chosen]


def accelerators() -> list[jax.Device]:
    """The accelerators that a large job may use."""
    return [each for each in (local_devices() if is_chosen() else jax.local_devices()) if not is_cpu(each)]


def device_for(platform: str) -> jax.Device:
    """The device that runs a program which `jit` compiles for this platform."""
    if platform == "cpu":
        return jax.local_devices(backend="cpu")[0]
    return (accelerators() or jax.local_devices())[0]


def is_cpu(device: jax.Device) -> bool:
    return device.platform == "cpu"


def is_cuda(device: jax.Device) -> bool:
    return "cuda" in device.client.platform_version.lower()

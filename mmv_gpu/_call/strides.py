"""What an array's strides tell: which axes only repeat, and how much memory lies behind it."""

from mmv_gpu.backend import Array


def strides_of(array: Array) -> tuple[int, ...] | None:
    """In entries, or None if the library does not say."""
    if hasattr(array, "stride"):  # a tensor
        return tuple(array.stride())
    if hasattr(array, "strides") and hasattr(array, "itemsize"):
        return tuple(step // array.itemsize for step in array.strides)
    return None


def repeating_axes(array: Array, leading: int) -> tuple[int, ...]:
    """Those of the `leading` axes along which `array` has been broadcast."""
    strides = strides_of(array)
    if strides is None or 0 in array.shape:
        return ()
    return tuple(axis for axis in range(leading) if strides[axis] == 0 and array.shape[axis] > 1)


def stored_entries(array: Array) -> int | None:
    """From its first entry in memory to its last. A view whose entries overlap has few."""
    strides = strides_of(array)
    if strides is None:
        return None
    steps = zip(array.shape, strides, strict=True)
    return 1 + sum(int(length - 1) * abs(stride) for length, stride in steps)

"""A strict double of the few CuPy calls that gpubeam makes.

It refuses what CuPy would get wrong silently, fills new memory with NaNs, and runs queued work
only when something waits for it, so that a missing wait gives a wrong answer. It has CuPy's own
faults too, as the docstrings below say. Its devices are tiny, so default tiles are quick to run.
"""

import collections
import ctypes
import itertools
import os
import sys
import threading
import types
import weakref

import numpy as np
import scipy.fft
from emulator import HostKernel

N_DEVICES = 2
events = collections.Counter()  # allocations, synchronizations, and launches by name
contexts = set()  # the devices that have been selected or used
# Set by tests: "memory" (bytes in one array), "total memory", "capability", "edit" (source to
# source), "dry" (count work, but do none), "arithmetic" (allow it), or a name to an error.
faults = {}
_local = threading.local()
_pinned = weakref.WeakValueDictionary()
_streams = weakref.WeakValueDictionary()
_owners = weakref.WeakValueDictionary()  # by address, the arrays that were handed to others
_handles = itertools.count(0x1000)
_process = types.SimpleNamespace(id=None)


def _fail_if(name):
    if name in faults:
        raise faults[name]


def _own(name, make):
    """This thread's value of something."""
    if name not in _local.__dict__:
        _local.__dict__[name] = make()
    return _local.__dict__[name]


def getDevice():
    if _process.id != os.getpid():
        raise RuntimeError("cudaErrorInitializationError: initialization error")
    return _own("device", int)


def setDevice(device):
    assert 0 <= device < N_DEVICES
    _local.device = device
    contexts.add(device)


def _most_shared_bytes():
    return faults.get("shared bytes", 99 * 1024)


class Device:
    def __init__(self, device=None):
        self.id = getDevice() if device is None else device
        self.attributes = {
            "MultiProcessorCount": faults.get("multiprocessors", 4),
            "MaxSharedMemoryPerBlockOptin": _most_shared_bytes(),
        }

    def __enter__(self):
        _own("devices", list).append(getDevice())
        setDevice(self.id)
        return self

    def __exit__(self, *_):
        setDevice(_own("devices", list).pop())


class _Queue:
    def __init__(self):
        self.work, self.n_done = collections.deque(), 0

    @property
    def end(self):
        return self.n_done + len(self.work)

    def run_until(self, position):
        while self.n_done < position:
            self.work.popleft()()
            self.n_done += 1


class Stream:
    """With the bookkeeping of CuPy 14.2, where `use` and `with` know nothing of each other."""

    def __init__(self, null=False, non_blocking=False, ptds=False, priority=None):
        self.ptr = 0 if null else 2 if ptds else next(_handles)
        self._queue = None if ptds else _Queue()
        _streams[self.ptr] = self

    @property
    def queue(self):
        return self._queue or _own("default stream", _Queue)

    @classmethod
    def from_external(cls, obj):
        version, handle = obj.__cuda_stream__()
        assert version == 0
        return _streams[handle]

    def use(self):
        _own("current", dict)[getDevice()] = self
        return self

    def __enter__(self):
        _own("streams", list).append(self)
        return self.use()

    def __exit__(self, *_):
        entered = _own("streams", list)
        entered.pop()
        (entered or [Stream.null])[-1].use()

    def synchronize(self):
        events["synchronize"] += 1
        self.queue.run_until(self.queue.end)

    def wait_event(self, event):
        queue, position = event.mark
        if queue is not self.queue:
            self.queue.work.append(lambda: queue.run_until(position))


Stream.null, Stream.ptds = Stream(null=True), Stream(ptds=True)


def get_current_stream(device_id=-1):
    return _own("current", dict).get(getDevice(), Stream.null)


class Event:
    def __init__(self, block=False, disable_timing=False, interprocess=False):
        self.mark = (_Queue(), 0)

    def record(self, stream=None):
        queue = (stream or get_current_stream()).queue
        self.mark = (queue, queue.end)

    @property
    def done(self):
        return self.mark[0].n_done >= self.mark[1]

    def synchronize(self):
        getDevice()
        events["synchronize"] += 1
        self.mark[0].run_until(self.mark[1])


class OutOfMemoryError(MemoryError):
    pass


class CUDARuntimeError(RuntimeError):
    pass


class CompileException(Exception):
    pass


def _poisoned(shape, dtype):
    values = np.empty(shape, dtype)
    if not faults.get("dry"):
        values.reshape(-1).view(np.uint8)[...] = 1 if values.dtype == bool else 255
    return values


def _root(values):
    return _root(values.base) if isinstance(values.base, np.ndarray) else values


def _is_pinned(values):
    return id(_root(values)) in _pinned


class ndarray:
    """Has no __array__, so host code cannot touch its values by mistake."""

    def __init__(self, values, device, allocation=None):
        self._values, self.device, self._allocation = values, device, allocation or object()
        self.data = types.SimpleNamespace(ptr=values.ctypes.data)
        for name in ("shape", "strides", "dtype", "ndim", "size", "nbytes", "flags"):
            setattr(self, name, getattr(values, name))

    def __array__(self, *_, **__):
        raise TypeError("Implicit conversion to a NumPy array is not allowed.")

    def __dlpack_device__(self):
        return 2, self.device.id

    def __len__(self):
        return len(self._values)

    def _view(self, values):
        assert _root(values) is _root(self._values), "CuPy would copy here"
        return ndarray(values, self.device, self._allocation)

    def __getitem__(self, index):
        return self._view(self._values[index])

    def reshape(self, *shape, order="C", copy=None):
        return self._view(self._values.reshape(*shape))

    def view(self, dtype=None, type=None):
        return self._view(self._values.view(dtype))

    def set(self, arr, stream=None):
        assert type(arr) is np.ndarray and self.flags.c_contiguous
        assert (arr.shape, arr.dtype) == (self.shape, self.dtype)
        # The driver reads pageable memory before it returns, and pinned memory when it gets to it.
        source = arr if _is_pinned(arr) else arr.copy()
        events["pinned copy" if source is arr else "pageable copy"] += 1
        events["bytes uploaded"] += arr.nbytes
        _queue(lambda: np.copyto(self._values, source), stream)

    def get(self, stream=None, order="C", out=None, blocking=True):
        stream = stream or get_current_stream()
        out = _poisoned(self.shape, self.dtype) if out is None else out
        assert (out.shape, out.dtype) == (self.shape, self.dtype)
        assert blocking or _is_pinned(out)
        events["bytes downloaded"] += out.nbytes
        _queue(lambda: np.copyto(out, self._values), stream)
        if blocking:
            stream.synchronize()
        return out


def empty(shape, dtype=float, order="C"):
    values = _poisoned(shape, dtype)
    if values.nbytes > faults.get("memory", np.inf):
        raise OutOfMemoryError(f"Out of memory allocating {values.nbytes:,} bytes")
    events["allocate"] += values.nbytes > 0
    events["bytes"] += values.nbytes
    contexts.add(getDevice())
    return ndarray(values, Device())


def zeros(shape, dtype=float, order="C"):
    array = empty(shape, dtype)
    _queue(lambda: array._values.fill(0))
    return array


def ascontiguousarray(a, dtype=None):
    if a.flags.c_contiguous and a.dtype == (dtype or a.dtype):
        return a
    assert a.device.id == getDevice(), "on another device"
    copy = empty(a.shape, dtype or a.dtype)
    events["launches"] += 1
    _queue(lambda: np.copyto(copy._values, a._values, casting="unsafe"))
    return copy


def get_default_memory_pool():
    return types.SimpleNamespace(free_all_blocks=lambda: events.update(["free_all_blocks"]))


def empty_pinned(shape, dtype=float, order="C"):
    events["pin"] += 1
    contexts.add(getDevice())
    values = _poisoned(shape, dtype)
    _pinned[id(values)] = values
    return values


def asarray(a, dtype=None, order=None, *, copy=None, blocking=False):
    """Like CuPy's, it copies an array of another GPU without a word."""
    if hasattr(a, "__cuda_array_interface__"):
        a = _owners[a.__cuda_array_interface__["data"][0]]
    if not isinstance(a, ndarray):
        return ndarray(np.array(a, dtype), Device())
    if a.device.id != getDevice():
        return ndarray(a._values.copy(), Device())
    return a if dtype is None else a.astype(dtype)


def from_dlpack(array, *, device=None, copy=None):
    shared = array.__dlpack__(stream=get_current_stream().ptr or 1)
    return ndarray(shared._values, shared.device)


def may_share_memory(a, b, max_work=None):
    """Like CuPy's, it knows only the views that CuPy itself has made."""
    return a._allocation is b._allocation and np.may_share_memory(a._values, b._values)


def pointerGetAttributes(ptr):
    if ptr in _owners:
        return types.SimpleNamespace(type=2, device=_owners[ptr].device.id)
    arrays = [reference() for reference in _pinned.valuerefs()]  # Other threads may add to them.
    is_pinned = any(0 <= ptr - a.ctypes.data < a.nbytes for a in arrays if a is not None)
    return types.SimpleNamespace(type=int(is_pinned), device=getDevice() if is_pinned else -2)


def memcpy2DAsync(dst, dpitch, src, spitch, width, height, kind, stream):
    _fail_if("copy in two dimensions")
    is_upload = pointerGetAttributes(src).type == 1
    assert kind == (1 if is_upload else 3) and width <= min(dpitch, spitch)
    events["direct copy"] += is_upload
    events["bytes uploaded"] += width * height * is_upload

    def copy():
        for row in range(height):
            ctypes.memmove(dst + row * dpitch, src + row * spitch, width)

    _queue(copy, _streams[stream])


class ByDlpack:
    """Another library's array."""

    def __init__(self, array):
        self.array, self.streams = array, []

    def __dlpack_device__(self):
        return self.array.__dlpack_device__()

    def __dlpack__(self, *, stream):
        self.streams.append(stream)
        return self.array


class ByInterface:
    def __init__(self, array):
        self.array = _owners[array.data.ptr] = array
        self.__cuda_array_interface__ = {"data": (array.data.ptr, False)}


def _computing(function):
    """NumPy's function at once, on arrays of the current device. Only `restore` may do this."""

    def compute(*arguments, **options):
        assert faults.get("arithmetic"), "this would allocate, and launch a kernel of CuPy's"
        if any(isinstance(a, ndarray) and a.device.id != getDevice() for a in arguments):
            raise ValueError("The device where the array resides is not the current device")
        queue = get_current_stream().queue
        queue.run_until(queue.end)
        plain = [a._values if isinstance(a, ndarray) else a for a in arguments]
        return ndarray(np.asarray(function(*plain, **options)), Device())

    return compute


ndarray.__add__ = _computing(np.add)
ndarray.__mul__ = _computing(np.multiply)
ndarray.astype = _computing(np.ndarray.astype)


def _plain(array):
    assert isinstance(array, ndarray), "not a device array"
    assert array.flags.c_contiguous, "the strides of a view would be ignored"
    assert array.device.id == Device().id, "on another device"
    return array._values


def _queue(work, stream=None):
    def quietly():
        with np.errstate(all="ignore"):
            work()

    if not faults.get("dry"):
        (stream or get_current_stream()).queue.work.append(quietly)


def matmul(x1, x2, /, out=None):
    _fail_if("cublas")
    out = empty((*x1.shape[:2], x2.shape[2]), x1.dtype) if out is None else out
    a, b, c = map(_plain, (x1, x2, out))
    assert a.ndim == b.ndim == 3 and len(a) == len(b), "broadcasting would allocate"
    assert a.dtype == b.dtype == c.dtype and c.shape == (*a.shape[:2], b.shape[2])
    assert not np.may_share_memory(c, a) and not np.may_share_memory(c, b)
    events.update(["matmul", "launches"])
    _queue(lambda: np.matmul(a, b, out=c))
    return out


class _Plan:
    def __init__(self, shape, axes):
        self.shape, self.axes = shape, axes

    def fft(self, a, out, direction):
        source, target = _plain(a), _plain(out)
        assert source.shape == target.shape == self.shape and direction in (-1, 1)
        transform, norm = (
            (scipy.fft.fftn, "backward") if direction == -1 else (scipy.fft.ifftn, "forward")
        )
        events.update(["fft", "launches"])
        events["fft values"] += source.size
        _queue(lambda: np.copyto(target, transform(source, axes=self.axes, norm=norm)))


def get_fft_plan(a, shape=None, axes=None, value_type="C2C"):
    """Like CuPy's, it hands out the same plan again to the same thread."""
    _fail_if("cufft")
    axes = tuple(np.atleast_1d(axes) % len(a.shape))
    assert _plain(a).dtype == np.complex64 and axes == tuple(range(len(a.shape)))[-len(axes) :]
    return _local.__dict__.setdefault((a.shape, axes), _Plan(a.shape, axes))


class RawKernel:
    def __init__(self, code, name):
        self._name, self._kernel = name, None if faults.get("dry") else HostKernel(code, name)
        self.max_dynamic_shared_size_bytes = 48 * 1024

    def __call__(self, grid, block, args, *, shared_mem=0):
        assert len(grid) == len(block) == 1 and 0 < grid[0] < 2**31 and 0 < block[0] <= 1024
        assert shared_mem <= self.max_dynamic_shared_size_bytes <= _most_shared_bytes()
        events.update([self._name, "launches"])
        events[f"blocks of {self._name}"] += grid[0]
        if self._kernel is None:
            return
        values = []
        for argument, (size, kind) in zip(args, self._kernel.parameters, strict=True):
            if isinstance(argument, ndarray):
                assert kind == "p"
                argument = np.uint64(_plain(argument).ctypes.data)
            assert isinstance(argument, np.generic | np.ndarray), "its width would be guessed"
            assert argument.size == 1, "a host array"
            assert argument.nbytes == size and (argument.dtype.kind == "f") == (kind == "f")
            assert (argument.dtype == np.uint64) == (kind == "p")
            values.append(argument.tobytes())

        def run(keep=args):
            self._kernel.run(grid[0], block[0], values)
            assert self._kernel.large_shared_bytes() == shared_mem, "shared memory of another size"

        _queue(run)


class RawModule:
    def __init__(self, code=None, *, options=()):
        self._code = faults.get("edit", str)(code)

    def get_function(self, name):
        _fail_if("nvrtc")
        _fail_if(f"compile {name}")
        return None if name == "probe" else RawKernel(self._code, name)


def getDeviceCount():
    _fail_if("driver")
    _process.id = _process.id or os.getpid()
    return faults.get("devices", N_DEVICES)


def getDeviceProperties(device):
    return {"name": b"Emulated GPU"}


def deviceGetAttribute(attrib, device):
    return faults.get("capability", (8, 6))[attrib - 75]


def memGetInfo():
    return (faults.get("total memory", 6 * 2**17),) * 2


# Where each of these lives in the real package.
API = {
    "cupy": [
        ndarray,
        get_default_memory_pool,
        empty,
        zeros,
        ascontiguousarray,
        asarray,
        from_dlpack,
        may_share_memory,
        matmul,
        RawModule,
        RawKernel,
    ],
    "cupy.cuda": [Device, Stream, Event, get_current_stream],
    "cupy.cuda.runtime": [
        getDeviceCount,
        getDeviceProperties,
        getDevice,
        setDevice,
        deviceGetAttribute,
        memGetInfo,
        pointerGetAttributes,
        memcpy2DAsync,
        CUDARuntimeError,
    ],
    "cupy.cuda.compiler": [CompileException],
    "cupy.cuda.memory": [OutOfMemoryError],
    "cupyx": [empty_pinned],
    "cupyx.scipy": [],
    "cupyx.scipy.fftpack": [get_fft_plan],
}


def _make_modules():
    modules = {}
    for name, members in API.items():
        module = modules[name] = types.ModuleType(name)
        module.__dict__.update({member.__name__: member for member in members})
        parent, _, child = name.rpartition(".")
        if parent:
            setattr(modules[parent], child, module)
    return modules


MODULES = _make_modules()


def install(monkeypatch):
    for name, module in MODULES.items():
        monkeypatch.setitem(sys.modules, name, module)
    for state in (events, faults, contexts, _local.__dict__):
        state.clear()
    _process.id = os.getpid()

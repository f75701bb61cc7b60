"""A strict double of the few CuPy calls that gpubeam makes.

It refuses what CuPy would get wrong silently, fills new memory with NaNs, and runs queued work
only when something waits for it, so that a missing wait gives a wrong answer.
"""

import collections
import itertools
import sys
import threading
import types
import weakref

import numpy as np
import scipy.fft
from emulator import HostKernel

N_DEVICES = 2
events = collections.Counter()  # allocations, synchronizations, and launches by name
faults = {}  # set by tests: "memory" (bytes), "edit" (source to source), or a name to an error
_local = threading.local()
_pinned = weakref.WeakValueDictionary()
_streams = weakref.WeakValueDictionary()
_handles = itertools.count(0x1000)


def _fail_if(name):
    if name in faults:
        raise faults[name]


def _stack(name):
    return _local.__dict__.setdefault(name, [])


class Device:
    def __init__(self, device=None):
        self.id = (_stack("devices") or [0])[-1] if device is None else device
        self.attributes = {"MultiProcessorCount": 4}

    def __enter__(self):
        assert 0 <= self.id < N_DEVICES
        _stack("devices").append(self.id)
        return self

    def __exit__(self, *_):
        _stack("devices").pop()


class Stream:
    def __init__(self, null=False, non_blocking=False, ptds=False, priority=None):
        self.ptr = 0 if null else next(_handles)
        self.queue, self.n_done = collections.deque(), 0
        _streams[self.ptr] = self

    @classmethod
    def from_external(cls, obj):
        version, handle = obj.__cuda_stream__()
        assert version == 0
        return _streams[handle]

    def __enter__(self):
        _stack("streams").append(self)
        return self

    def __exit__(self, *_):
        _stack("streams").pop()

    def run_until(self, position):
        while self.n_done < position:
            self.queue.popleft()()
            self.n_done += 1

    def synchronize(self):
        events["synchronize"] += 1
        self.run_until(self.n_done + len(self.queue))

    def wait_event(self, event):
        stream, position = event.mark
        if stream is not self:
            self.queue.append(lambda: stream.run_until(position))


Stream.null = Stream(null=True)


def get_current_stream(device_id=-1):
    return (_stack("streams") or [Stream.null])[-1]


class Event:
    def __init__(self, block=False, disable_timing=False, interprocess=False):
        self.mark = (Stream.null, 0)

    def record(self, stream=None):
        stream = stream or get_current_stream()
        self.mark = (stream, stream.n_done + len(stream.queue))

    @property
    def done(self):
        return self.mark[0].n_done >= self.mark[1]

    def synchronize(self):
        events["synchronize"] += 1
        self.mark[0].run_until(self.mark[1])


class OutOfMemoryError(MemoryError):
    pass


class CompileException(Exception):
    pass


def _poisoned(shape, dtype):
    values = np.empty(shape, dtype)
    values.reshape(-1).view(np.uint8)[...] = 1 if values.dtype == bool else 255
    return values


def _root(values):
    return _root(values.base) if isinstance(values.base, np.ndarray) else values


def _is_pinned(values):
    return id(_root(values)) in _pinned


class ndarray:
    """Has no arithmetic and no __array__, so host code cannot touch its values by mistake."""

    def __init__(self, values, device):
        self._values, self.device = values, device
        self.data = types.SimpleNamespace(ptr=values.ctypes.data)
        for name in ("shape", "strides", "dtype", "size", "nbytes", "flags"):
            setattr(self, name, getattr(values, name))

    def __array__(self, *_, **__):
        raise TypeError("Implicit conversion to a NumPy array is not allowed.")

    def __dlpack_device__(self):
        return 2, self.device.id

    def __len__(self):
        return len(self._values)

    def _view(self, values):
        assert _root(values) is _root(self._values), "CuPy would copy here"
        return ndarray(values, self.device)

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
        (stream or get_current_stream()).queue.append(lambda: np.copyto(self._values, source))

    def get(self, stream=None, order="C", out=None, blocking=True):
        stream = stream or get_current_stream()
        out = _poisoned(self.shape, self.dtype) if out is None else out
        assert (out.shape, out.dtype) == (self.shape, self.dtype)
        assert blocking or _is_pinned(out)
        stream.queue.append(lambda: np.copyto(out, self._values))
        if blocking:
            stream.synchronize()
        return out


def empty(shape, dtype=float, order="C"):
    values = _poisoned(shape, dtype)
    if values.nbytes > faults.get("memory", np.inf):
        raise OutOfMemoryError(f"Out of memory allocating {values.nbytes:,} bytes")
    events["allocate"] += values.nbytes > 0
    events["bytes"] += values.nbytes
    return ndarray(values, Device())


def empty_pinned(shape, dtype=float, order="C"):
    events["allocate"] += 1
    values = _poisoned(shape, dtype)
    _pinned[id(values)] = values
    return values


def asarray(a, dtype=None, order=None, *, copy=None, blocking=False):
    if hasattr(a, "__cuda_array_interface__"):
        return a.wrapped
    return ndarray(np.array(a, dtype), Device())


def from_dlpack(array, *, device=None, copy=None):
    return array.__dlpack__(stream=get_current_stream().ptr or 1)


def may_share_memory(a, b, max_work=None):
    return np.may_share_memory(a._values, b._values)


def _plain(array):
    assert isinstance(array, ndarray), "not a device array"
    assert array.flags.c_contiguous, "the strides of a view would be ignored"
    assert array.device.id == Device().id, "on another device"
    return array._values


def _queue(work):
    def quietly():
        with np.errstate(all="ignore"):
            work()

    get_current_stream().queue.append(quietly)


def matmul(x1, x2, /, out=None):
    _fail_if("cublas")
    out = empty((*x1.shape[:2], x2.shape[2]), x1.dtype) if out is None else out
    a, b, c = map(_plain, (x1, x2, out))
    assert a.ndim == b.ndim == 3 and len(a) == len(b), "broadcasting would allocate"
    assert a.dtype == b.dtype == c.dtype and c.shape == (*a.shape[:2], b.shape[2])
    assert not np.may_share_memory(c, a) and not np.may_share_memory(c, b)
    events["matmul"] += 1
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
        events["fft"] += 1
        _queue(lambda: np.copyto(target, transform(source, axes=self.axes, norm=norm)))


def get_fft_plan(a, shape=None, axes=None, value_type="C2C"):
    """Like CuPy's, it hands out the same plan again to the same thread."""
    _fail_if("cufft")
    axes = tuple(np.atleast_1d(axes) % len(a.shape))
    assert _plain(a).dtype == np.complex64 and axes == tuple(range(len(a.shape)))[-len(axes) :]
    return _local.__dict__.setdefault((a.shape, axes), _Plan(a.shape, axes))


class RawKernel:
    def __init__(self, code, name):
        self._name, self._kernel = name, HostKernel(code, name)

    def __call__(self, grid, block, args, *, shared_mem=0):
        assert len(grid) == len(block) == 1 and 0 < grid[0] < 2**31 and 0 < block[0] <= 1024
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
        events[self._name] += 1
        events[f"blocks of {self._name}"] += grid[0]
        _queue(lambda keep=args: self._kernel.run(grid[0], block[0], values))


class RawModule:
    def __init__(self, code=None, *, options=()):
        self._code = faults.get("edit", str)(code)

    def get_function(self, name):
        _fail_if("nvrtc")
        _fail_if(f"compile {name}")
        return None if name == "probe" else RawKernel(self._code, name)


def getDeviceCount():
    _fail_if("driver")
    return faults.get("devices", N_DEVICES)


def getDeviceProperties(device):
    return {"name": b"Emulated GPU"}


# Where each of these lives in the real package.
API = {
    "cupy": [ndarray, empty, asarray, from_dlpack, may_share_memory, matmul, RawModule, RawKernel],
    "cupy.cuda": [Device, Stream, Event, get_current_stream],
    "cupy.cuda.runtime": [getDeviceCount, getDeviceProperties],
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
    events.clear()
    faults.clear()

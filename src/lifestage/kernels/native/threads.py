"""Run a list of nests in one native call, each on as many cores as its size is worth.

Helper threads wait in native code, watching a *board* on which the caller posts one nest at a
time. That takes well under a microsecond, where waking a thread takes tens. The caller never waits
for a helper that has not begun, and a helper that finds no work for a moment goes back to sleep.
"""

import atexit
import ctypes
import os
import sys
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache

import numpy as np

from lifestage.kernels.native import jit
from lifestage.kernels.native.builder import Builder, Operand, Value, literal
from lifestage.kernels.native.codegen import COUNTER, ENTRY_POINT, N_TASKS, SHARES, STOP
from lifestage.kernels.planned import address_of
from lifestage.planner.expr import SUBJECTS

# A call is an array of 64-bit slots: these, then a record for each nest, then a zero.
CALL_SLOTS = 3
_BOARD, _THREADS, _N_SUBJECTS = range(CALL_SLOTS)
# A record holds these, then the nest's own slots. Its threads are at first the tasks per thread.
RECORD_SLOTS = 3
_FUNCTION, _LENGTH, _RECORD_THREADS = range(RECORD_SLOTS)
# The board: the posted record, how many were ever posted, and the helpers at work.
_POSTED, _SERIAL, _BUSY = 0, 1, 8

# How often the caller and a helper look before they yield the core, and how often a helper yields
# before it sleeps. On a busy machine, a yield would cost the caller a whole time slice.
_CALLER_LOOKS = 2**18
_HELPER_LOOKS = 2**8
_YIELDS = 4000

_SLOTS = Value("%slots", "p")


def record(function: Callable[[int], None], n_slots: int, tasks_per_thread: int) -> list[int]:
    """Return the slots that come before the `n_slots` of a nest's own."""
    address = ctypes.cast(function, ctypes.c_void_p).value  # type: ignore[arg-type]
    return [address or 0, RECORD_SLOTS + n_slots, tasks_per_thread]


def load_runner() -> Callable[[int], None]:
    """Return the function that runs the nests of a call."""
    return jit.load(_runner())


def run(runner: Callable[[int], None], call: np.ndarray, n_subjects: int, threads: int) -> None:
    """Run a call's nests on at most so many threads, or alone if another caller has the helpers."""
    call[_THREADS], call[_N_SUBJECTS] = 1, n_subjects
    if threads == 1 or (team := _team()).in_use.locked():
        runner(address_of(call))
        return
    with team.in_use:
        call[_BOARD], call[_THREADS] = team.wake(threads - 1), threads
        runner(address_of(call))


def run_stoppably(
    runner: Callable[[int], None], call: np.ndarray, n_subjects: int, threads: int
) -> None:
    """Run a long call on another thread, since Python sees Ctrl-C only outside native code."""
    wanted, running, done = [True], threading.Lock(), threading.Event()
    errors: list[Exception] = []

    def work() -> None:
        with running:
            try:
                if wanted:
                    run(runner, call, n_subjects, threads)
            except Exception as error:
                errors.append(error)
        done.set()

    try:
        threading.Thread(None, work, "lifestage").start()
        while not done.wait(0.1):  # A signal need not wake this thread.
            pass
    finally:
        # The call's memory may be freed or reused only once no thread is in native code.
        wanted.clear()
        records = [CALL_SLOTS]
        while call[records[-1]]:
            records.append(records[-1] + call[records[-1] + _LENGTH])
        # Last first, so that no nest starts on the unfinished tables of an earlier one.
        for at in reversed(records[:-1]):
            call[at + RECORD_SLOTS + COUNTER] = STOP
        while running.locked():
            with suppress(KeyboardInterrupt):
                done.wait(0.1)
    if errors:
        raise errors[0]


class _Team:
    """The helper threads of this process. One caller at a time may use them."""

    def __init__(self) -> None:
        self.in_use = threading.Lock()
        self._board = (ctypes.c_int64 * 16)()
        self._helpers: list[tuple[threading.Thread, threading.Lock]] = []
        self._is_open = True

    def wake(self, count: int) -> int:
        """Make `count` helpers watch the board, and return its address."""
        while len(self._helpers) < count and self._is_open:
            bell = threading.Lock()
            arguments = bell, jit.load(_helper())
            thread = threading.Thread(None, self._serve, "lifestage", arguments, daemon=True)
            thread.start()
            self._helpers.append((thread, bell))
        for _, bell in self._helpers[:count]:
            if bell.locked():
                bell.release()
        return ctypes.addressof(self._board)

    def close(self) -> None:
        """End the helpers, which must not be in native code when the interpreter frees it."""
        self._is_open = False
        for thread, bell in self._helpers:
            with suppress(RuntimeError):
                bell.release()
            thread.join(timeout=1)

    def _serve(self, bell: threading.Lock, watch: Callable[[int], None]) -> None:
        while bell.acquire() and self._is_open:
            watch(ctypes.addressof(self._board))


_team = cache(_Team)
atexit.register(lambda: _team().close())
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_team.cache_clear)


@cache
def _runner() -> str:
    b = Builder()
    board, limit, n_subjects = (
        b.load(_slot(b, _SLOTS, k), "p" if k == _BOARD else "i") for k in range(CALL_SLOTS)
    )

    def post(record: Value) -> list[Value]:
        _atomic(b, "xchg", _slot(b, board, _POSTED), b.cast("ptrtoint", record, "i"))
        _atomic(b, "add", _slot(b, board, _SERIAL), 1)
        return []

    def withdraw() -> list[Value]:
        _atomic(b, "xchg", _slot(b, board, _POSTED), 0)
        _wait(b, lambda: b.test("ne", _look(b, _slot(b, board, _BUSY)), 0), _CALLER_LOOKS, 2**62)
        return []

    def run_one(records: list[Value]) -> list[Value]:
        record = records[0]
        n_tasks, threads = (_slot(b, record, k) for k in (RECORD_SLOTS + N_TASKS, _RECORD_THREADS))
        tasks = b.binary("div", b.mul(b.load(n_tasks, "i"), n_subjects), SUBJECTS.size)
        useful = b.add(b.binary("div", b.sub(tasks, 1), b.load(threads, "i")), 1)
        used = b.intrinsic("smin", useful, limit)
        is_shared = b.test("lt", 1, used)
        b.store(n_tasks, tasks)
        b.store(threads, used)
        b.store(_slot(b, record, RECORD_SLOTS + SHARES), b.select(is_shared, b.mul(used, 3), 1))
        b.when(is_shared, lambda: post(record), [])
        _start(b, record, is_helper=False)
        b.when(is_shared, withdraw, [])
        return [_slot(b, record, b.load(_slot(b, record, _LENGTH), "i"))]

    b.repeat([_slot(b, _SLOTS, CALL_SLOTS)], lambda x: b.test("ne", b.load(x[0], "i"), 0), run_one)
    return b.module(ENTRY_POINT, _SLOTS)


@cache
def _helper() -> str:
    b = Builder()
    posted, serial, busy = (_slot(b, _SLOTS, k) for k in (_POSTED, _SERIAL, _BUSY))

    def join(others: Value, record: Value) -> list[Value]:
        has_room = b.test("lt", b.add(others, 1), b.load(_slot(b, record, _RECORD_THREADS), "i"))
        return b.when(has_room, lambda: _start(b, record, is_helper=True), [])

    def serve(_: list[Value]) -> Sequence[Operand]:
        seen = _look(b, serial)
        # The caller withdraws a record before it waits, so one that is read now stays valid.
        others, record = _atomic(b, "add", busy, 1), _look(b, posted)
        b.when(b.test("ne", record, 0), lambda: join(others, b.cast("inttoptr", record, "p")), [])
        _atomic(b, "sub", busy, 1)
        _wait(b, lambda: b.test("eq", _look(b, serial), seen), _HELPER_LOOKS, _YIELDS)
        return [b.test("ne", _look(b, serial), seen)]

    b.repeat([literal(True)], lambda has_news: has_news[0], serve)
    return b.module(ENTRY_POINT, _SLOTS)


def _start(b: Builder, record: Value, *, is_helper: bool) -> list[Value]:
    function = b.load(_slot(b, record, _FUNCTION), "p")
    b.invoke(function, _slot(b, record, RECORD_SLOTS), literal(int(is_helper)))
    return []


def _wait(b: Builder, holds: Callable[[], Value], looks: int, yields: int) -> None:
    """Wait while a condition holds, giving up after so many yields of the core."""

    def give_way() -> list[Value]:
        b.call("SwitchToThread" if sys.platform == "win32" else "sched_yield", [], Value("", "i32"))
        return []

    def look_again(count: list[Value]) -> list[Value]:
        b.when(b.test("lt", looks, count[0]), give_way, [])
        return [b.add(count[0], 1)]

    def goes_on(count: list[Value]) -> Value:
        return b.binary("and", holds(), b.test("lt", count[0], looks + yields))

    b.repeat([literal(0)], goes_on, look_again)


def _slot(b: Builder, base: Value, k: Operand) -> Value:
    return b.address(base, "i", k)


def _look(b: Builder, address: Value) -> Value:
    return b.emit(f"load atomic i64, {address} seq_cst, align 8", "i")


def _atomic(b: Builder, how: str, address: Value, value: Operand) -> Value:
    return b.emit(f"atomicrmw {how} {address}, {literal(value)} seq_cst", "i")

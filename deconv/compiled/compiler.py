"""A process that compiles loops: those that it is asked for, or the usual ones ahead of need.

It reads a key and a variant a line, and answers each in JSON. It ends with the process that started it.
"""

import gc
import json
import os
import queue
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import suppress

from deconv.compiled import variants
from deconv.compiled.arguments import Kind
from deconv.compiled.loop import Loop, RefusedError

_IDLE = 10.0
"""Seconds without a question after which it gives its memory back."""
_PATIENCE = 300.0
"""Seconds after which another process that holds a loop is taken to be stuck."""


def main(role: str) -> None:
    answers = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)
    gc.disable()  # Numba makes millions of objects, so they are looked at only after each loop.
    questions: queue.Queue[str] = queue.Queue()
    threading.Thread(target=_listen, args=(questions,), daemon=True).start()
    ahead = _usual_ones()
    with suppress(queue.Empty):
        while role == "asked":
            print(json.dumps(_answer(questions.get(timeout=_IDLE), ahead)), file=answers, flush=True)
    while role == "ahead" and next(ahead, False):
        pass
    os._exit(0)


def _listen(questions: "queue.Queue[str]") -> None:
    for line in sys.stdin:
        questions.put(line)
    os._exit(0)


def _answer(question: str, ahead: Iterator[bool]) -> dict[str, str]:
    key, line = question.split(" ", 1)
    try:
        loop, kinds = variants.from_line(line)
        if loop.slot(kinds).key != key:
            return {"failure": f"{loop.__name__} has changed since it was imported"}
        deadline = time.monotonic() + _PATIENCE
        while (code := _code(loop, kinds, time.monotonic() > deadline)) is None:
            if not next(ahead, False):
                time.sleep(0.05)
    except RefusedError as error:
        return {"refusal": str(error)}
    except Exception as error:  # Whatever it is, the other side can still try `njit`.
        return {"failure": f"{type(error).__name__}: {error}"}
    return {"code": code.hex()}


def _usual_ones() -> Iterator[bool]:
    """Compiles one at each step. It begins with the last, and so meets a run that begins with the first."""
    for line in reversed(variants.USUAL.read_text().splitlines()):
        with suppress(Exception):  # If the loop is really needed, the one who needs it will be told.
            _code(*variants.from_line(line), False)
        yield True


def _code(loop: Loop, kinds: tuple[Kind, ...], insist: bool) -> bytes | None:
    """None while another process is making it."""
    slot = loop.slot(kinds)
    with slot.claimed() as is_ours:
        if (code := slot.fetch()) is None and (is_ours or insist):
            from deconv.compiled.build import translate

            slot.keep(code := translate(loop, kinds, slot.symbol))
            gc.collect(0)
    return code


if __name__ == "__main__":
    main(sys.argv[1])

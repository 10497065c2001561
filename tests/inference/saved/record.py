"""The record of a format: each tag, with the fields and the bound methods that files hold of it."""

import io
from collections import defaultdict
from pathlib import Path
from types import MethodType

from survform.core import saving

PATH = Path(__file__).with_name(f"format-{saving.FORMAT}") / "fields.txt"


class Recorder(saving.Writer):
    def __init__(self, things):
        super().__init__(io.BytesIO())
        self.found = defaultdict(set)
        self.dump(list(things))

    def reducer_override(self, thing):
        if type(thing) in saving.TAGS:
            self.found[saving.TAGS[type(thing)]] |= set(saving.fields(thing))
        elif isinstance(thing, MethodType) and type(thing.__self__) in saving.TAGS:
            self.found[saving.TAGS[type(thing.__self__)]].add(f"{thing.__name__}()")
        return super().reducer_override(thing)


def read():
    rows = [line.split() for line in PATH.read_text().splitlines()]
    return {tag.removesuffix(":"): set(names) for tag, *names in rows}


def write(things):
    rows = sorted(Recorder(things).found.items())
    PATH.write_text("".join(" ".join([f"{tag}:", *sorted(names)]) + "\n" for tag, names in rows))

"""Everything in a folder: its pictures, the files that may label them, and what is left out."""

from __future__ import annotations

import bisect
import functools
import os
import re
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable
from pathlib import Path

from robusteval.data.labels.table_rows import TABLE_EXTENSIONS
from robusteval.data.pictures import EXTENSIONS, has_picture_extension

_HIDDEN = (".", "__MACOSX", "@eaDir")
_OTHER_PICTURES = (
    r"\.(dcm|dicom|nii|nii\.gz|mha|nrrd|svs|fits|jp2|jxl|jpe|tga|exr|hdr|psd|svg|pnm|dng|cr2|nef|arw|raw)$"
)
_OTHER_TABLES = r"\.(xlsx?|ods|[ct]sv\.(gz|zip))$|(label|annotation|truth).*\.(mat|npy|pkl|pt|xml|ya?ml)$"
_REMEDIES = {
    r"\.(dcm|dicom)$|(^|/)dicomdir$": "DICOM is not read, because a scan's grey levels depend on a window that only "
    "you know. Export PNG files with the window that the model was trained on, for instance with pydicom.",
    r"(^|/)(data_batch_\d|test_batch)$|cifar-10-python": "These are CIFAR-10's pickles. Give `source: cifar10`, with "
    "`root` set to the folder that holds cifar-10-batches-py.",
    r"cifar-100-python": "These are CIFAR-100's pickles. Give `source: torchvision:CIFAR100`, with `root` set to the "
    "folder that holds cifar-100-python.",
    r"idx\d-ubyte(\.gz)?$": "These are IDX files. Give `source: mnist` or `torchvision:NAME`, with `root` set to the "
    "folder that holds MNIST/raw or NAME/raw.",
    _OTHER_PICTURES: "That picture format is not read. Convert the pictures to PNG.",
    r"\.npz$": "Give the .npz file itself as the source.",
    r"\.(zip|tar|tgz|gz|7z|rar)$": "Unpack the archive, and give its folder.",
    r"\.(npy|h5|hdf5|mat|pt|pth|pkl|pickle|p|tfrecords?)$": "Such files are not read. Load the arrays in Python, and "
    "save them with np.savez('set.npz', images=..., labels=...).",
}


def remedy_for(names: Iterable[str]) -> str | None:
    """What to do with files that hold images in a form that is not read."""
    lowered = [name.lower() for name in names]
    return next((text for form, text in _REMEDIES.items() if any(map(re.compile(form).search, lowered))), None)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


class Listing:
    """Names are paths from the folder, with forward slashes. A `base` is such a path with a closing slash, or ''."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.pictures: list[str] = []
        self.others: list[str] = []
        self._tables: dict[str, list[str]] = defaultdict(list)
        self._lost: dict[str, list[str]] = defaultdict(list)
        self._hidden = 0
        self._walk()
        self.pictures.sort()
        for base in [base for base in self._tables if base and not self.span(base)]:  # Such as `annotations/`.
            if self.span(parent := base[: base.rfind("/", 0, -1) + 1]):
                self._tables[parent] += self._tables[base]

    def _walk(self) -> None:
        def relative(path: str) -> str:
            return Path(path).relative_to(self.folder).as_posix()

        def note_closed(error: OSError) -> None:
            self._lost["folder{} that cannot be opened"].append(relative(error.filename))

        visited = set()
        for parent, folders, files in os.walk(self.folder, onerror=note_closed, followlinks=True):
            if (real := os.path.realpath(parent)) in visited:
                self._lost["link{} to a folder that is read already"].append(relative(parent))
                folders.clear()
                continue
            visited.add(real)
            seen = len(folders)
            folders[:] = sorted(name for name in folders if not name.startswith(_HIDDEN))
            self._hidden += seen - len(folders)
            # An --out below the images must not add to them. It is not counted, so that the note stays the same.
            folders[:] = [name for name in folders if not _holds_only_output(os.path.join(parent, name))]
            base = "" if relative(parent) == "." else f"{relative(parent)}/"
            for name in sorted(files):
                if name.startswith("."):
                    self._hidden += 1
                elif has_picture_extension(name):
                    self.pictures.append(base + name)
                elif not os.path.exists(os.path.join(parent, name)):
                    self._lost["broken link{}"].append(base + name)
                elif re.search(_OTHER_PICTURES, name.lower()):
                    self._lost["picture{} in a format that is not read"].append(base + name)
                else:
                    self.others.append(base + name)
                    if os.path.splitext(name)[1].lower() in TABLE_EXTENSIONS or re.search(_OTHER_TABLES, name.lower()):
                        self._tables[base].append(base + name)

    def span(self, base: str) -> range:
        """The positions of the pictures under `base`."""
        end = bisect.bisect_left(self.pictures, f"{base[:-1]}0") if base else len(self.pictures)  # '0' follows '/'.
        return range(bisect.bisect_left(self.pictures, base), end)

    def children(self, base: str) -> tuple[list[str], list[str]]:
        """The subfolders of `base` that hold pictures, and the pictures that lie in it directly."""
        parts = [self.pictures[at][len(base) :].partition("/") for at in self.span(base)]
        return sorted({name for name, slash, _ in parts if slash}), [name for name, slash, _ in parts if not slash]

    def tables(self, base: str) -> list[str]:
        """In `base` and its subfolders without pictures; but no file that goes with one picture, as a caption does."""
        found = [name for name in self._tables.get(base, []) if (self.folder / name).is_file()]
        stems = {_stem(self.pictures[at]) for at in self.span(base)} if found else set()
        return [name for name in found if name.endswith(".csv") or _stem(name) not in stems]

    def lost(self) -> list[str]:
        """What may well be pictures, or hold some."""
        return [
            f"{len(names):,} {what.format('s' * (len(names) > 1))} ({some(names)})"
            for what, names in self._lost.items()
        ]

    def ignored(self, used: Collection[str]) -> list[str]:
        kinds = Counter(os.path.splitext(name)[1].lower() or "no extension" for name in self.others if name not in used)
        others = f"{counted(kinds.total(), 'file')} of another kind ({some([kind for kind, _ in kinds.most_common()])})"
        return [others] * bool(kinds) + [counted(self._hidden, "hidden item")] * bool(self._hidden)

    def no_pictures(self) -> str:
        everything = [*self.others, *(name for names in self._lost.values() for name in names)]
        remedy = remedy_for(f"{self.folder.name}/{name}" for name in everything)
        found = "; ".join(self.lost() + self.ignored(()))
        usual = f"Pictures end in {', '.join(sorted(EXTENSIONS))}. Check the path."
        return f"{self.folder} holds no pictures{f', only {found}' if found else ''}. {remedy or usual}"


def _holds_only_output(folder: str) -> bool:
    """A run's or a comparison's folder."""
    has = functools.partial(os.path.join, folder)
    is_run = os.path.isfile(has("run.json")) and os.path.isfile(has("curves.npz"))
    return is_run or (os.path.isfile(has("comparison.json")) and os.path.isfile(has("table.tex")))


def _stem(name: str) -> str:
    return os.path.splitext(name.rpartition("/")[2])[0]


def some(names: list[str]) -> str:
    return ", ".join(names[:3]) + ", …" * (len(names) > 3)

"""What each release documents and wrote, in a folder that is named after its commit."""

import gzip
import shutil
from pathlib import Path

RELEASES = FIRST, SECOND = [Path(__file__).parent / name for name in ("3f3fc9a", "09210ed")]


def unpacked(release, name, into):
    """A copy of a result folder, as the release left it."""
    results = release / "results"
    folder = shutil.copytree(results / name, into / "stored" / name)
    for packed in folder.glob("*.gz"):
        packed.with_suffix("").write_bytes(gzip.decompress(packed.read_bytes()))
        packed.unlink()
    summary = folder / "summary.json"
    summary.write_text(summary.read_text("utf-8").replace("{here}", results.as_posix()), "utf-8")
    return folder

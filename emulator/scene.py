"""A scene: emulated links and, if wanted, what to send over them."""

import difflib
import os
from collections.abc import Mapping
from importlib import resources
from pathlib import Path

import numpy as np
from msgspec.structs import replace

from anabranch.config import Section, convert
from anabranch.emulator.links.link_spec import DirectionSpec
from anabranch.emulator.links.link_spec import LinkSpec as LinkSpec
from anabranch.emulator.traces import announce_trace
from anabranch.emulator.workload import Frames, Workload
from anabranch.errors import ConfigError
from anabranch.limits import MAX_PATHS
from anabranch.models import VERSION, read_versioned


class Scene(Section, frozen=True, kw_only=True):
    version: int = VERSION
    seed: int = 0
    links: tuple[LinkSpec, ...]
    workload: Workload | None = None

    def __post_init__(self) -> None:
        if not 1 <= len(self.links) <= MAX_PATHS:
            raise ValueError(f"a scene has 1 to {MAX_PATHS} [[links]]")
        names = [link.name for link in self.links]
        if twice := [name for name in names if names.count(name) > 1]:
            raise ValueError(f"two links are named {twice[0]!r}: rename one")


#: A scene, a config file, the name of a shipped config, or a config's tables as a dictionary.
SceneLike = Scene | str | os.PathLike[str] | Mapping[str, object]


def shipped_scenes() -> dict[str, Path]:
    files = (Path(str(file)) for file in resources.files("anabranch.configs").iterdir())
    return {file.stem: file for file in sorted(files) if file.suffix == ".toml"}


def find_scene(config: str | os.PathLike[str]) -> Path:
    """The file `config`, or else the shipped config of that name."""
    if os.path.exists(config) and not os.path.isdir(config):
        return Path(config)
    shipped, name = shipped_scenes(), os.fspath(config).removesuffix(".toml")
    if name in shipped:
        return shipped[name]
    close = difflib.get_close_matches(name, shipped, n=1)
    cure = f"did you mean {close[0]}?" if close else f"those shipped are {', '.join(shipped)}"
    raise ConfigError(f"{os.fspath(config)[:200]} is neither a file nor a shipped config: {cure}")


def load_scene(config: SceneLike, *, traces: str | os.PathLike[str] | None = None) -> Scene:
    """Read and check a scene, and the traces that it names.

    `config` is a file, a shipped config's name, a config's tables as a dictionary, or a `Scene`,
    which is returned as it is. Trace files are looked for in the folder `traces`, or else beside
    the config, or for a dictionary in the current folder. Raises `ConfigError`.
    """
    if isinstance(config, Scene):
        return config
    if isinstance(config, Mapping):
        scene, folder = convert(_plain(config), Scene, origin="the scene"), Path(traces or "")
    elif isinstance(config, str | os.PathLike):
        path = find_scene(config)
        scene = convert(read_versioned(path), Scene, origin=str(path))
        folder = Path(traces or path.parent)
    else:
        raise ConfigError(
            f"a {type(config).__name__} is not a scene: give a file, a name or a dictionary"
        )
    if isinstance(frames := scene.workload, Frames):
        # Only what sends the workload needs this file, so a missing one is refused there.
        file = folder.absolute() / os.path.expanduser(frames.file)
        if os.path.exists(file):
            scene = replace(scene, workload=replace(frames, file=str(file)))
    return with_traces(scene, folder)


def _plain(value: object) -> object:
    """With NumPy's numbers and arrays, as a sweep makes them, and paths as TOML would give them."""
    if isinstance(value, Mapping):
        return {key: _plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [*map(_plain, value)]
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def with_traces(scene: Scene, folder: Path) -> Scene:
    """The scene, with its links' trace files found in `folder` and checked."""
    folder = folder.absolute()

    def found(direction: DirectionSpec) -> DirectionSpec:
        return _with_trace(direction, folder).with_delay_trace(folder)

    return replace(scene, links=tuple(link.each_way(found) for link in scene.links))


def _with_trace(link: DirectionSpec, folder: Path) -> DirectionSpec:
    if link.recording is None:
        return link
    trace = replace(link.recording, file=str(folder / os.path.expanduser(link.recording.file)))
    if not os.path.exists(trace.file):
        raise ConfigError(
            f"link {link.name!r} replays {link.recording.file}, which is not in {folder}: "
            "correct the path, or name the folder of traces with --traces. The shipped scenes' "
            "traces are a separate download, listed in docs/emulator.md"
        )
    announce_trace(trace)
    return replace(link, trace=trace)

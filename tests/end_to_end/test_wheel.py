import shutil
import subprocess
import sys
import tomllib
import zipfile
from pathlib import Path

ROOT = Path(__file__).parents[2]


def test_a_wheel_holds_all_of_the_package_and_nothing_else(tmp_path):
    source = tmp_path / "source"
    litter = shutil.ignore_patterns(".*", "build", "dist", "docs", "*.egg-info", "__pycache__")
    shutil.copytree(ROOT, source, ignore=litter)
    build = "from setuptools.build_meta import build_wheel; build_wheel('..')"
    subprocess.run([sys.executable, "-c", build], cwd=source, check=True, capture_output=True)
    (wheel,) = tmp_path.glob("anabranch-*.whl")
    with zipfile.ZipFile(wheel) as archive:
        found = {name for name in archive.namelist() if ".dist-info/" not in name}
    folders = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]
    assert found == {
        f"{package.replace('.', '/')}/{file.relative_to(source / folder)}"
        for package, folder in folders["package-dir"].items()
        for file in (source / folder).rglob("*")
        if file.is_file() and "__pycache__" not in file.parts
    }
    assert {name.split("/")[0] for name in found} == {"anabranch"}

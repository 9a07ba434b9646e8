from pathlib import Path

import pytest

SHARED = Path(__file__).parents[2] / "shared"


@pytest.fixture(scope="session")
def shared():
    """The folder of reference cases and real files, which lies beside the project or nowhere."""
    if not SHARED.is_dir():
        pytest.skip("no ../shared folder with reference cases and real files")
    return SHARED

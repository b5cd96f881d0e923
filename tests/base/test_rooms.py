"""What the linters cannot see of the package's shape."""

from collections import Counter
from pathlib import Path

import msifs


def test_no_two_files_share_a_name():
    names = Counter(path.name for path in Path(msifs.__file__).parent.rglob("*.py") if path.name != "__init__.py")
    assert len(names) > 100 and not [name for name, count in names.items() if count > 1]

import shutil
import subprocess
import sys

import numpy as np
import pytest

from snowstan.toolchain.compile import QUICK_NUMBERS

PROGRAM = """
#include <iomanip>
#include <iostream>
#include <sstream>
int main() {
  std::ostringstream out;  // std::cout is older than the new locale
  for (double x; std::cin.read(reinterpret_cast<char*>(&x), sizeof x);) {
    for (int digits : {1, 6, 9, 17, 40}) out << std::setprecision(digits) << x << ' ';
    out << std::setprecision(3) << std::fixed << x << std::defaultfloat << '|';
    out << std::setw(12) << x << '\\n';
  }
  std::cout << (out.getloc() == std::locale::classic() ? "printf\\n" : "quick\\n") << out.str();
}
"""


@pytest.mark.skipif(not shutil.which("g++"), reason="there is no g++")
@pytest.mark.parametrize("standard", ["c++14", "c++17"])
def test_numbers_are_written_as_printf_writes_them(tmp_path, standard):
    rng = np.random.default_rng(1)
    anything = np.frombuffer(rng.bytes(8 * 2000))
    edges = [0.0, -0.0, 0.5, 2.5, 1e-4, 1e-5, 999999.5, 1e9, 5e-324, np.inf, -np.inf]
    numbers = np.concatenate([anything[~np.isnan(anything)], rng.normal(0, 100, 2000), edges])
    (tmp_path / "main.cpp").write_text(PROGRAM)
    command = ["g++", f"-std={standard}", "-include", QUICK_NUMBERS, "main.cpp", "-o", "main"]
    subprocess.run(command, cwd=tmp_path, check=True)
    printed = subprocess.check_output([tmp_path / "main"], input=numbers.tobytes()).decode()
    way, *lines = printed.splitlines()
    if standard == "c++17" and way == "printf" and sys.platform != "linux":
        pytest.skip("this C++ library has no to_chars for doubles")
    assert way == {"c++14": "printf", "c++17": "quick"}[standard]
    assert lines == [
        f"{x:.1g} {x:.6g} {x:.9g} {x:.17g} {x:.40g} {x:.3f}|{x:12.3g}" for x in numbers.tolist()
    ]

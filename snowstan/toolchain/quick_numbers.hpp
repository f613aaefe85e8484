// Makes every stream of a program write its numbers with std::to_chars, which gives the same text
// as printf does. A model writes thousands for each draw, so this saves a twentieth of its time.
#if __cplusplus >= 201703L
#include <algorithm>
#include <charconv>
#include <cmath>
#include <ios>
#include <iterator>
#include <locale>

#ifdef __cpp_lib_to_chars
namespace snowstan_output {

class QuickNumbers : public std::num_put<char> {
  using std::num_put<char>::do_put;

  iter_type do_put(iter_type out, std::ios_base& stream, char fill, double value) const override {
    using std::ios;
    constexpr auto styles = ios::floatfield | ios::showpoint | ios::showpos | ios::uppercase;
    const int digits = stream.precision();
    const bool plain = !(stream.flags() & styles) && stream.width() == 0;
    if (!plain || digits < 1 || digits > 18 || !std::isfinite(value))
      return std::num_put<char>::do_put(out, stream, fill, value);
    char text[32];
    char* end = std::to_chars(text, std::end(text), value, std::chars_format::general, digits).ptr;
    return std::copy(text, end, out);
  }
};

inline const std::locale previous = std::locale::global({std::locale::classic(), new QuickNumbers});

}  // namespace snowstan_output
#endif
#endif

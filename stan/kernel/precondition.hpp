// L z and its transpose: `precondition` in Stan.
#ifndef SNOWSTAN_PRECONDITION_HPP
#define SNOWSTAN_PRECONDITION_HPP

#include <algorithm>
#include <vector>

#include "dispatch.hpp"

namespace snowstan {

// The weights in single precision if that holds them exactly, and otherwise null. Reading them is
// most of the work. They are data, so the copy is made once.
inline const float* in_single_precision(const double* weights, std::size_t count) {
  static thread_local std::vector<float> copy;
  static thread_local const double* source = nullptr;
  static thread_local bool exact = false;
  if (source != weights || copy.size() != count) {
    source = weights;
    copy.assign(weights, weights + count);
    exact = std::equal(copy.begin(), copy.end(), weights);
  }
  return exact ? copy.data() : nullptr;
}

// Points into the model's data, which outlives every gradient.
struct Blocks {
  int count;
  const int *size, *width, *index;
  const double* weights;
  const float* singles;

  // v = L v
  void apply(double* v) const {
    singles ? forward(v, singles, loops().singles) : forward(v, weights, loops().doubles);
  }

  // v = L'v
  void apply_transposed(double* v) const {
    singles ? backward(v, singles, loops().singles) : backward(v, weights, loops().doubles);
  }

 private:
  template <typename Weight>
  void forward(double* v, const Weight* W, const Products<Weight>& by) const {
    const int* position = index;
    double* in = work();
    for (int b = 0; b < count; ++b) {
      const int rows = size[b], columns = width[b];
      double* out = in + columns;
      for (int j = 0; j < columns; ++j) in[j] = v[position[j] - 1];
      by.multiply(out, W, in, rows, columns);
      for (int i = 0; i < rows; ++i) v[position[i] - 1] = out[i];
      position += columns;
      W += rows * columns;
    }
  }

  template <typename Weight>
  void backward(double* v, const Weight* W, const Products<Weight>& by) const {
    const int* position = index;
    double* in = work();
    for (int b = 0; b < count; ++b) {
      position += width[b];
      W += size[b] * width[b];
    }
    for (int b = count - 1; b >= 0; --b) {
      const int rows = size[b], columns = width[b];
      double* out = in + columns;
      position -= columns;
      W -= rows * columns;
      for (int i = 0; i < rows; ++i) {
        out[i] = v[position[i] - 1];
        v[position[i] - 1] = 0;
      }
      by.multiply_transposed(in, W, out, rows, columns);
      for (int j = 0; j < columns; ++j) v[position[j] - 1] += in[j];
    }
  }

  double* work() const {
    static thread_local std::vector<double> store;
    store.resize(count ? 2 * *std::max_element(width, width + count) : 0);
    return store.data();
  }
};

}  // namespace snowstan

#endif

// L z and its transpose: `precondition` in Stan.
#ifndef SNOWSTAN_PRECONDITION_HPP
#define SNOWSTAN_PRECONDITION_HPP

#include <vector>

#include "dispatch.hpp"

namespace snowstan {

// Points into the model's data, which outlives every gradient.
struct Blocks {
  int count;
  const int *size, *width, *index;
  const double* weights;

  // v = L v
  void apply(double* v) const {
    const int* position = index;
    const double* W = weights;
    for (int b = 0; b < count; ++b) {
      double *in = work(b), *out = in + width[b];
      for (int j = 0; j < width[b]; ++j) in[j] = v[position[j] - 1];
      loops().multiply(out, W, in, size[b], width[b]);
      for (int i = 0; i < size[b]; ++i) v[position[i] - 1] = out[i];
      position += width[b];
      W += size[b] * width[b];
    }
  }

  // v = L'v
  void apply_transposed(double* v) const {
    const int* position = index;
    const double* W = weights;
    for (int b = 0; b < count; ++b) {
      position += width[b];
      W += size[b] * width[b];
    }
    for (int b = count - 1; b >= 0; --b) {
      position -= width[b];
      W -= size[b] * width[b];
      double *in = work(b), *out = in + width[b];
      for (int i = 0; i < size[b]; ++i) {
        out[i] = v[position[i] - 1];
        v[position[i] - 1] = 0;
      }
      loops().multiply_transposed(in, W, out, size[b], width[b]);
      for (int j = 0; j < width[b]; ++j) v[position[j] - 1] += in[j];
    }
  }

 private:
  double* work(int b) const {
    static thread_local std::vector<double> store;
    if (int(store.size()) < width[b] + size[b]) store.resize(width[b] + size[b]);
    return store.data();
  }
};

}  // namespace snowstan

#endif

// Joins plain arrays of doubles to Stan's reverse-mode tape.
#ifndef SNOWSTAN_AUTODIFF_HPP
#define SNOWSTAN_AUTODIFF_HPP

#include <stan/model/model_header.hpp>

#include <algorithm>
#include <cstdint>
#include <memory>
#include <type_traits>
#include <vector>

namespace snowstan {

using stan::math::var;
using stan::math::vari;

// AddressSanitizer cannot see inside Stan's arena, so under it each array is a heap block of its
// exact size, which Stan frees with the tape.
#ifdef __SANITIZE_ADDRESS__
constexpr bool kSanitized = true;
#else
constexpr bool kSanitized = false;
#endif

struct TapeBlock : stan::math::chainable_alloc {
  explicit TapeBlock(std::size_t size) : bytes(new char[size]) {}
  std::unique_ptr<char[]> bytes;
};

// Memory for one call. Under autodiff it comes from Stan's arena and lasts until the gradient has
// been taken; otherwise nothing would ever free the arena, so it lasts for the call.
template <typename Scalar>
class Memory {
 public:
  template <typename T>
  T* get(std::size_t count) {
    const std::size_t bytes = count * sizeof(T) + kAlignment - 1;
    void* start;
    if (!std::is_same<Scalar, var>::value) {
      owned_.emplace_back(new char[bytes]);
      start = owned_.back().get();
    } else if (kSanitized) {
      start = (new TapeBlock(bytes))->bytes.get();
    } else {
      start = stan::math::ChainableStack::instance_->memalloc_.alloc((bytes + 7) / 8 * 8);
    }
    const auto address = reinterpret_cast<std::uintptr_t>(start);
    return reinterpret_cast<T*>((address + kAlignment - 1) / kAlignment * kAlignment);
  }

 private:
  static constexpr std::size_t kAlignment = kSanitized ? 1 : 64;
  std::vector<std::unique_ptr<char[]>> owned_;
};

inline vari* node_of(const var& x) { return x.vi_; }
inline vari* node_of(double) { return nullptr; }

// An argument's values, column by column, and room for the gradient by each.
struct Argument {
  int size;
  double *value, *gradient;
  vari** nodes;

  template <typename Scalar, typename T, stan::require_eigen_t<T>* = nullptr>
  Argument(Memory<Scalar>& memory, const T& x) {
    const typename std::decay_t<T>::PlainObject& plain = x;
    take(memory, plain.data(), plain.size());
  }

  template <typename Scalar, typename T, stan::require_stan_scalar_t<T>* = nullptr>
  Argument(Memory<Scalar>& memory, const T& x) {
    take(memory, &x, 1);
  }

  // Adds scale times the gradient to the adjoints.
  void push(double scale = 1) const {
    for (int i = 0; i < size; ++i) {
      if (nodes[i]) nodes[i]->adj_ += scale * gradient[i];
    }
  }

 private:
  template <typename Scalar, typename T>
  void take(Memory<Scalar>& memory, const T* x, int count) {
    size = count;
    value = memory.template get<double>(2 * count);
    gradient = value + count;
    nodes = memory.template get<vari*>(count);
    for (int i = 0; i < count; ++i) {
      value[i] = stan::math::value_of(x[i]);
      gradient[i] = 0;
      nodes[i] = node_of(x[i]);
    }
  }
};

// Writes `count` results. Under autodiff `pull` is later called with their adjoints, which it may
// overwrite.
template <typename Pull>
void emit(Memory<double>&, const double* value, int count, double* out, Pull) {
  std::copy_n(value, count, out);
}

template <typename Pull>
void emit(Memory<var>& memory, const double* value, int count, var* out, Pull pull) {
  vari** nodes = memory.get<vari*>(count);
  double* adjoint = memory.get<double>(count);
  for (int i = 0; i < count; ++i) out[i] = nodes[i] = new vari(value[i], false);
  stan::math::reverse_pass_callback([=]() {
    for (int i = 0; i < count; ++i) adjoint[i] = nodes[i]->adj_;
    pull(adjoint);
  });
}

}  // namespace snowstan

#endif

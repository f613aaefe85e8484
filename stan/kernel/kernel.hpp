// CmdStan's user header: the functions of functions/*engine.stan, with hand-written adjoints.
// Arguments marked `data` must be variables of the data or transformed data block, not expressions.
#include <stan/model/model_header.hpp>

#include "autodiff.hpp"
#include "layered.hpp"
#include "likelihood.hpp"
#include "noncentring.hpp"
#include "precondition.hpp"
#include "scatter.hpp"
#include "vecchia.hpp"

namespace snowstan {

inline Errors errors_with(const char* name, double nu) {
  stan::math::check_positive(name, "nu", nu);
  if (std::isinf(nu)) return {nu, -0.5 * std::log(2 * stan::math::pi()), 0};
  const double half = nu / 2;
  return {nu,
          stan::math::lgamma(half + 0.5) - stan::math::lgamma(half)
              - 0.5 * std::log(nu * stan::math::pi()),
          0.5 * (stan::math::digamma(half + 0.5) - stan::math::digamma(half) - 1 / nu)};
}

// The scatter as a Stan matrix. `make(memory, D, range, nugget)` computes it from plain values.
template <typename Fields, typename Range, typename Nugget, typename Make>
Eigen::Matrix<stan::return_type_t<Fields, Range, Nugget>, -1, -1> emit_scatter(
    const Fields& D_, const Range& range_, const Nugget& nugget_, Make make) {
  using Scalar = stan::return_type_t<Fields, Range, Nugget>;
  const int side = D_.cols() + 1;
  Memory<Scalar> memory;
  const Argument D(memory, D_), range(memory, range_), nugget(memory, nugget_);
  const auto scatter = make(memory, D.value, range.value[0], nugget.value[0]);
  std::vector<double> value(side * side);
  scatter.cross_product(value.data(), side);
  value.back() = scatter.log_determinant();

  Eigen::Matrix<Scalar, -1, -1> result(side, side);
  emit(memory, value.data(), side * side, result.data(), [=](const double* adjoint) {
    scatter.adjoint(adjoint, side, adjoint[side * side - 1], D.gradient, *range.gradient,
                    *nugget.gradient);
    for (const Argument* argument : {&D, &range, &nugget}) argument->push();
  });
  return result;
}

template <typename Fields, typename Distance, typename Range, typename Nugget>
auto scatter_of(const char* name, const Fields& D_, const Distance& distance, const Range& range_,
                const Nugget& nugget_, const double* local) {
  const int n = D_.rows(), p = D_.cols();
  stan::math::check_square(name, "distance", distance);
  stan::math::check_size_match(name, "rows of D", n, "sites", distance.rows());
  return emit_scatter(D_, range_, nugget_, [&](auto& memory, double* D, double range, double w) {
    return Scatter(D, n, p, distance.data(), range, w, local,
                   [&](std::size_t count) { return memory.template get<double>(count); });
  });
}

}  // namespace snowstan

// Programs are always compiled under the name model.stan. The signatures are those that stanc 2.27
// declares, to the letter; later versions declare none.
namespace model_model_namespace {

template <typename T0__, typename T1__, typename T2__, typename T3__, typename T4__, typename T5__,
          typename T6__, typename T11__>
stan::promote_args_t<stan::value_type_t<T0__>, stan::value_type_t<T1__>, stan::value_type_t<T2__>,
                     T3__, stan::value_type_t<T4__>,
                     stan::promote_args_t<stan::value_type_t<T5__>, stan::value_type_t<T6__>,
                                          stan::value_type_t<T11__>>>
cores_log_likelihood(const T0__& curves_, const T1__& beta_, const T2__& tau_, const T3__& nu_,
                     const T4__& density, const T5__& design, const T6__& running,
                     const std::vector<int>& site, const std::vector<int>& core_start,
                     const std::vector<int>& node, const std::vector<int>& node_start,
                     const T11__& node_weight, const double& ridge, std::ostream*) {
  using namespace snowstan;
  using Scalar = stan::return_type_t<T0__, T1__, T2__, T3__>;
  static const char* name = "cores_log_likelihood";
  const int n_sites = curves_.rows(), n_basis = beta_.cols(), n_cores = site.size();
  stan::math::check_size_match(name, "columns of curves", curves_.cols(), "expected", 8);
  stan::math::check_size_match(name, "rows of beta", beta_.rows(), "sites", n_sites);
  stan::math::check_size_match(name, "columns of beta", n_basis, "basis", design.cols() - 2);
  stan::math::check_size_match(name, "rows of tau", tau_.size(), "cores", n_cores);
  stan::math::check_bounded(name, "site", site, 1, n_sites);

  Memory<Scalar> memory;
  const Argument curves(memory, curves_), beta(memory, beta_), tau(memory, tau_), nu(memory, nu_);
  const Errors errors = errors_with(name, nu.value[0]);

  double total = 0;
  std::vector<double> here(8 + n_basis), by_here(8 + n_basis);
  for (int i = 0; i < n_cores; ++i) {
    const std::ptrdiff_t first = core_start[i] - 1, first_node = node_start[i] - 1, s = site[i] - 1;
    const Core core{core_start[i + 1] - core_start[i], n_basis,
                    density.data() + first,            design.data() + first,
                    design.rows(),                     running.data() + first * running.rows(),
                    node.data() + first_node,          node_weight.data() + first_node,
                    node_start[i + 1] - node_start[i]};
    for (int j = 0; j < 8; ++j) here[j] = curves.value[j * n_sites + s];
    for (int k = 0; k < n_basis; ++k) here[8 + k] = beta.value[k * n_sites + s];
    std::fill(by_here.begin(), by_here.end(), 0.0);
    const CoreTotal part
        = core_log_likelihood(core, here.data(), tau.value[i], errors, ridge, by_here.data());
    total += part.value;
    tau.gradient[i] = part.by_tau;
    nu.gradient[0] += part.by_nu;
    for (int j = 0; j < 8; ++j) curves.gradient[j * n_sites + s] += by_here[j];
    for (int k = 0; k < n_basis; ++k) beta.gradient[k * n_sites + s] += by_here[8 + k];
  }
  stan::math::check_finite(name, "the log likelihood", total);

  Scalar result;
  emit(memory, &total, 1, &result, [=](const double* adjoint) {
    for (const Argument* argument : {&curves, &beta, &tau, &nu}) argument->push(*adjoint);
  });
  return result;
}

template <typename T0__, typename T1__, typename T2__, typename T3__>
Eigen::Matrix<stan::promote_args_t<stan::value_type_t<T0__>, stan::value_type_t<T1__>, T2__, T3__>,
              -1, -1>
spatial_scatter(const T0__& D_, const T1__& distance, const T2__& range_, const T3__& nugget_,
                std::ostream*) {
  return snowstan::scatter_of("spatial_scatter", D_, distance, range_, nugget_, nullptr);
}

template <typename T0__, typename T1__, typename T5__>
Eigen::Matrix<stan::promote_args_t<stan::value_type_t<T0__>, stan::value_type_t<T1__>,
                                   stan::value_type_t<T5__>>,
              -1, 1>
precondition(const T0__& z_, const T1__& centre, const std::vector<int>& block_size,
             const std::vector<int>& block_width, const std::vector<int>& index,
             const T5__& weights, std::ostream*) {
  using namespace snowstan;
  using Scalar = stan::return_type_t<T0__>;
  const int n = z_.size();
  const Blocks blocks{int(block_size.size()), block_size.data(), block_width.data(), index.data(),
                      weights.data(), in_single_precision(weights.data(), weights.size())};
  long n_weights = 0;
  for (int b = 0; b < blocks.count; ++b) {
    stan::math::check_less_or_equal("precondition", "block size", block_size[b], block_width[b]);
    n_weights += block_size[b] * block_width[b];
  }
  stan::math::check_size_match("precondition", "z", n, "centre", centre.size());
  stan::math::check_size_match("precondition", "weights", weights.size(), "blocks", n_weights);

  Memory<Scalar> memory;
  const Argument z(memory, z_);
  const double scale = blocks.count ? 1 : 0.1;
  blocks.apply(z.value);
  for (int i = 0; i < n; ++i) z.value[i] = centre.coeff(i) + scale * z.value[i];

  Eigen::Matrix<Scalar, -1, 1> result(n);
  emit(memory, z.value, n, result.data(), [=](const double* adjoint) {
    std::copy_n(adjoint, n, z.gradient);
    blocks.apply_transposed(z.gradient);
    z.push(scale);
  });
  return result;
}

template <typename T0__, typename T1__, typename T2__, typename T3__, typename T4__, typename T5__,
          typename T6__, typename T7__, typename T8__, typename T9__, typename T10__,
          typename T16__>
stan::promote_args_t<
    stan::value_type_t<T0__>, stan::value_type_t<T1__>, stan::value_type_t<T2__>,
    stan::value_type_t<T3__>, stan::value_type_t<T4__>,
    stan::promote_args_t<T5__, T6__, T7__, stan::value_type_t<T8__>, stan::value_type_t<T9__>,
                         stan::promote_args_t<stan::value_type_t<T10__>, stan::value_type_t<T16__>>>>
layered_log_likelihood(const T0__& curves_, const T1__& departure_, const T2__& bias_,
                       const T3__& layering_, const T4__& tau_, const T5__& surface_,
                       const T6__& fade_, const T7__& nu_, const T8__& density, const T9__& depth,
                       const T10__& node_depth, const std::vector<int>& site,
                       const std::vector<int>& layering_start, const std::vector<int>& piece_start,
                       const std::vector<int>& node, const std::vector<int>& node_start,
                       const T16__& node_weight, const double& bend, const double& scale_floor,
                       std::ostream*) {
  using namespace snowstan;
  using Scalar = stan::return_type_t<T0__, T1__, T2__, T3__, T4__, T5__, T6__, T7__>;
  static const char* name = "layered_log_likelihood";
  const int n_sites = curves_.rows(), n_cores = site.size(), n_depth_nodes = node_depth.size();
  stan::math::check_size_match(name, "columns of curves", curves_.cols(), "expected", 8);
  stan::math::check_size_match(name, "rows of departure", departure_.size(), "nodes", n_depth_nodes);
  stan::math::check_size_match(name, "rows of bias", bias_.size(), "cores", n_cores);
  stan::math::check_size_match(name, "rows of tau", tau_.size(), "cores", n_cores);
  stan::math::check_size_match(name, "rows of layering", layering_.size(), "pieces",
                               piece_start.size() - 1);
  stan::math::check_bounded(name, "site", site, 1, n_sites);

  Memory<Scalar> memory;
  const Argument curves(memory, curves_), departure(memory, departure_), bias(memory, bias_),
      layering(memory, layering_), tau(memory, tau_), surface(memory, surface_),
      fade(memory, fade_), nu(memory, nu_);
  stan::math::check_finite(name, "nu", nu.value[0]);
  const Errors errors = errors_with(name, nu.value[0]);

  int longest = 0;
  for (int i = 0; i < n_cores; ++i) {
    longest = std::max(longest,
                       piece_start[layering_start[i + 1] - 1] - piece_start[layering_start[i] - 1]);
  }
  const auto room = [&] { return memory.template get<double>(longest + kTile); };
  const LayeredRows rows{room(), room(), room(), room(), room(), room(), room(), room()};
  Piece* pieces = memory.template get<Piece>(n_depth_nodes);

  double total = 0;
  for (int i = 0; i < n_cores; ++i) {
    const int first = layering_start[i] - 1, first_node = node_start[i] - 1;
    const LayeredCore core{layering_start[i + 1] - layering_start[i],
                           piece_start.data() + first,
                           density.data(),
                           depth.data(),
                           node_depth.data(),
                           node.data() + first_node,
                           node_weight.data() + first_node,
                           node_start[i + 1] - node_start[i],
                           bend,
                           scale_floor};
    const auto parameters = [&](double* Argument::*part) {
      return LayeredParameters{curves.*part + site[i] - 1, n_sites,       departure.*part,
                               bias.*part + i,             layering.*part + first,
                               tau.*part + i,              surface.*part, fade.*part, nu.*part};
    };
    total += layered_core_log_likelihood(core, parameters(&Argument::value), errors, rows, pieces,
                                         parameters(&Argument::gradient));
  }
  stan::math::check_finite(name, "the log likelihood", total);

  Scalar result;
  emit(memory, &total, 1, &result, [=](const double* adjoint) {
    for (const Argument* argument :
         {&curves, &departure, &bias, &layering, &tau, &surface, &fade, &nu}) {
      argument->push(*adjoint);
    }
  });
  return result;
}

template <typename T0__, typename T1__, typename T2__, typename T3__, typename T4__>
Eigen::Matrix<stan::promote_args_t<stan::value_type_t<T0__>, stan::value_type_t<T1__>, T2__, T3__,
                                   stan::value_type_t<T4__>>,
              -1, -1>
two_scale_scatter(const T0__& D_, const T1__& distance, const T2__& range_, const T3__& share_,
                  const T4__& local, std::ostream*) {
  static const char* name = "two_scale_scatter";
  stan::math::check_matching_dims(name, "distance", distance, "local_correlation", local);
  return snowstan::scatter_of(name, D_, distance, range_, share_, local.data());
}

template <typename T0__, typename T1__, typename T2__, typename T3__, typename T4__>
Eigen::Matrix<stan::promote_args_t<stan::value_type_t<T0__>, stan::value_type_t<T1__>, T2__, T3__,
                                   stan::value_type_t<T4__>>,
              -1, -1>
vecchia_scatter(const T0__& D_, const T1__& distance, const T2__& range_, const T3__& nugget_,
                const T4__& local, const std::vector<std::vector<int>>& neighbour,
                const std::vector<std::vector<int>>& pair, std::ostream*) {
  using namespace snowstan;
  static const char* name = "vecchia_scatter";
  const int n = D_.rows(), p = D_.cols();
  stan::math::check_positive(name, "rows of D", n);
  stan::math::check_size_match(name, "rows of D", n, "rows of neighbour", neighbour.size());
  stan::math::check_size_match(name, "rows of D", n, "rows of pair", pair.size());
  stan::math::check_size_match(name, "pair_local", local.size(), "pairs", distance.size());
  const std::size_t m = neighbour[0].size();
  stan::math::check_size_match(name, "columns of pair", pair[0].size(), "due", m * (m + 1) / 2);
  const Neighbourhoods near{int(distance.size()), distance.data(), local.data(), neighbour, pair};
  return emit_scatter(D_, range_, nugget_, [&](auto& memory, double* D, double range, double w) {
    return VecchiaScatter(memory, D, n, p, range, w, near);
  });
}

template <typename T0__, typename T1__, typename T2__, typename T3__>
Eigen::Matrix<stan::promote_args_t<stan::value_type_t<T0__>, stan::value_type_t<T1__>,
                                   stan::value_type_t<T2__>, stan::value_type_t<T3__>>,
              -1, 1>
noncentre(const T0__& z_, const T1__& root_, const T2__& freedom, const T3__& innovation,
          const int& skip, std::ostream*) {
  using namespace snowstan;
  using Scalar = stan::return_type_t<T0__, T1__>;
  static const char* name = "noncentre";
  const int n = freedom.rows(), p = freedom.cols();
  Eigen::Matrix<Scalar, -1, 1> result = z_;
  if (n == 0) return result;
  stan::math::check_matching_dims(name, "freedom", freedom, "innovation", innovation);
  stan::math::check_square(name, "root", root_);
  stan::math::check_size_match(name, "rows of root", root_.rows(), "processes", p);
  stan::math::check_bounded(name, "skip", skip, 0, int(result.size()) - n * p);

  Memory<Scalar> memory;
  const Argument z(memory, result.segment(skip, n * p)), root(memory, root_);
  const auto room = [&] { return memory.template get<double>(n * p); };
  const Noncentring map{n,      p,      z.value, root.value, freedom.data(), innovation.data(),
                        room(), room(), room(),  room()};
  map.apply();
  emit(memory, map.moved, n * p, result.data() + skip, [=](double* adjoint) {
    map.adjoint(adjoint, z.gradient, root.gradient);
    for (const Argument* argument : {&z, &root}) argument->push();
  });
  return result;
}

}  // namespace model_model_namespace

// A further model's kernel is one header, which holds its own signature too.
#include "melt.hpp"

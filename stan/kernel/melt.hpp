// The melt model's log likelihood and its gradient: `melt_log_likelihood` in Stan.
#ifndef SNOWSTAN_MELT_HPP
#define SNOWSTAN_MELT_HPP

#include <algorithm>
#include <cmath>
#include <vector>

#include "autodiff.hpp"
#include "dispatch.hpp"
#include "truncation.hpp"

namespace snowstan {

// One core's sections: the columns of `sections`, and the rows of `between`, which count from 1.
struct MeltCore {
  int n;
  const double *density, *depth, *c_share, *d_share, *recency, *buried, *room, *inv_root_length;
  const int *c_above, *c_below, *d_above, *d_below;
  double bend, floor;
};

// Where one core's parameters are, or where the gradient by them is added.
struct MeltParameters {
  double* curve;  // alpha, four slopes and three critical depths, `stride` apart
  std::ptrdiff_t stride;
  double *departure, *melt, *rise, *ice_sd, *bias, *layering, *tau, *surface, *fade, *nu;

  double& operator[](int j) const { return curve[j * stride]; }
};

constexpr int kMeltArrays = 9;

// `work` has room for kMeltArrays times the core's padded length. The passes are kept apart so that
// the exponentials and the tails run on whole vectors.
inline double melt_core_log_likelihood(const MeltCore& core, const MeltParameters& at,
                                       const Errors& errors, double* work,
                                       const MeltParameters& by) {
  const Loops& loop = loops();
  const int n = core.n, room = padded(n);
  double *air = work, *frozen = air + room, *fading = frozen + room, *location = fading + room;
  double *inv_scale = location + room, *z = inv_scale + room, *tail = z + room;
  double *tail_by_z = tail + room, *tail_by_nu = tail_by_z + room;
  const double half = std::max(core.bend, 1e-9), inv_width = 0.5 / half, nu = errors.nu;
  const double tau = *at.tau, surface = *at.surface, ice_sd = *at.ice_sd, decay = -1 / *at.fade;
  const double gain = kIceDensity * (1 + *at.bias);
  const double change[3] = {at[2] - at[1], at[3] - at[2], at[4] - at[3]};
  const double bend_top[3] = {at[5] - half, at[6] - half, at[7] - half};
  const auto mix = [](const double* value, int above, int below, double share) {
    return value[above - 1] * (1 - share) + value[below - 1] * share;
  };

  std::fill_n(work, kMeltArrays * room, kLargeZ);
  for (int i = 0; i < n; ++i) {
    air[i] = at[0] + at[1] * core.depth[i]
             + mix(at.departure, core.c_above[i], core.c_below[i], core.c_share[i]);
    for (int j = 0; j < 3; ++j) {
      const double past = std::max(core.depth[i] - bend_top[j], 0.0);
      const double inside = std::min(past, 2 * half);
      air[i] += change[j] * inside * inv_width * (past - 0.5 * inside);
    }
    frozen[i] = *at.melt + *at.rise * core.recency[i];
    fading[i] = core.depth[i];
  }
  loop.exponentials(air, 1, air, room);
  loop.exponentials(frozen, -1, frozen, room);
  loop.exponentials(fading, decay, fading, room);
  for (int i = 0; i < n; ++i) {
    air[i] = 1 / (1 + air[i]);
    frozen[i] = 1 / (1 + frozen[i]);
    location[i] = gain * (1 - (1 - frozen[i] * core.buried[i]) * air[i])
                  + mix(at.layering, core.d_above[i], core.d_below[i], core.d_share[i]);
    const double firn = tau * (1 + surface * fading[i]), ice = ice_sd * core.room[i];
    inv_scale[i] = 1 / std::sqrt(core.floor * core.floor
                                 + (firn * firn + ice * ice) * core.inv_root_length[i]);
    z[i] = std::max(location[i] * inv_scale[i], kLargeZ);
  }
  loop.t_tails(z, n, nu, tail, tail_by_z, tail_by_nu);

  const double factor = std::exp(errors.log_peak) / nu, inv_nu = 1 / nu;
  const double log_factor_by_nu = errors.log_peak_by_nu - inv_nu;
  double value = n * errors.log_peak, log_spreads = 0, spreads = 1, inv_scales = 1;
  double by_nu = n * errors.log_peak_by_nu, by_gain = 0, by_melt = 0, by_rise = 0, by_ice_sd = 0;
  double by_tau = 0, by_surface = 0, by_decay = 0, by_alpha = 0, by_slope = 0;
  double by_change[3] = {}, by_bend[3] = {};
  const auto share_out = [](double* by_value, int above, int below, double share, double amount) {
    by_value[above - 1] += amount * (1 - share);
    by_value[below - 1] += amount * share;
  };
  for (int i = 0; i < n; ++i) {
    const double x = core.depth[i], above_zero = location[i] * inv_scale[i];
    const double r = (core.density[i] - location[i]) * inv_scale[i], pull = r / (nu + r * r);
    const Tail loss = above_zero < kLargeZ
                          ? exact_loss(above_zero, errors)
                          : loss_from({factor * tail[i], factor * tail_by_z[i],
                                       factor * (tail_by_nu[i] + log_factor_by_nu * tail[i])});
    value += loss.value;
    by_nu += loss.by_nu + 0.5 * (1 + inv_nu) * r * pull;
    // Two logarithms serve eight sections.
    spreads *= 1 + r * r * inv_nu;
    inv_scales *= inv_scale[i];
    if (i % 8 == 7 || i == n - 1) {
      log_spreads += std::log(spreads);
      value += std::log(inv_scales);
      spreads = inv_scales = 1;
    }

    // By the variance's two parts, of which each is a square
    const double by_square = ((nu + 1) * r * pull - 1 - loss.by_z * above_zero) * inv_scale[i]
                             * inv_scale[i] * core.inv_root_length[i];
    const double rise = 1 + surface * fading[i], by_firn = by_square * tau * rise;
    by_tau += by_firn * rise;
    by_surface += by_firn * tau * fading[i];
    by_decay += by_firn * tau * surface * fading[i] * x;
    by_ice_sd += by_square * ice_sd * core.room[i] * core.room[i];

    const double by_location = ((nu + 1) * pull + loss.by_z) * inv_scale[i];
    const double ice_fraction = frozen[i] * core.buried[i], left = (1 - ice_fraction) * air[i];
    const double by_frozen = by_location * gain * air[i] * ice_fraction * (1 - frozen[i]);
    const double by_logit = by_location * gain * left * (1 - air[i]);
    by_gain += by_location * (1 - left);
    by_melt += by_frozen;
    by_rise += by_frozen * core.recency[i];
    by_alpha += by_logit;
    by_slope += by_logit * x;
    for (int j = 0; j < 3; ++j) {
      const double past = std::max(x - bend_top[j], 0.0), inside = std::min(past, 2 * half);
      by_change[j] += by_logit * inside * inv_width * (past - 0.5 * inside);
      by_bend[j] += by_logit * inside * inv_width;
    }
    share_out(by.departure, core.c_above[i], core.c_below[i], core.c_share[i], by_logit);
    share_out(by.layering, core.d_above[i], core.d_below[i], core.d_share[i], by_location);
  }

  by[0] += by_alpha;
  by[1] += by_slope;
  for (int j = 0; j < 3; ++j) {
    by[2 + j] += by_change[j];
    by[1 + j] -= by_change[j];
    by[5 + j] -= change[j] * by_bend[j];
  }
  *by.melt += by_melt;
  *by.rise += by_rise;
  *by.ice_sd += by_ice_sd;
  *by.bias += kIceDensity * by_gain;
  *by.tau += by_tau;
  *by.surface += by_surface;
  *by.fade += by_decay * decay * decay;
  *by.nu += by_nu - 0.5 * log_spreads;
  return value - 0.5 * (nu + 1) * log_spreads;
}

}  // namespace snowstan

// As in kernel.hpp, the signature is the one that stanc 2.27 declares.
namespace model_model_namespace {

template <typename T0__, typename T1__, typename T2__, typename T3__, typename T4__, typename T5__,
          typename T6__, typename T7__, typename T8__, typename T9__, typename T10__,
          typename T11__>
stan::promote_args_t<
    stan::value_type_t<T0__>, stan::value_type_t<T1__>, stan::value_type_t<T2__>, T3__,
    stan::value_type_t<T4__>,
    stan::promote_args_t<stan::value_type_t<T5__>, stan::value_type_t<T6__>,
                         stan::value_type_t<T7__>, T8__, T9__,
                         stan::promote_args_t<T10__, stan::value_type_t<T11__>>>>
melt_log_likelihood(const T0__& curves_, const T1__& departure_, const T2__& melt_,
                    const T3__& rise_, const T4__& ice_sd_, const T5__& bias_,
                    const T6__& layering_, const T7__& tau_, const T8__& surface_,
                    const T9__& fade_, const T10__& nu_, const T11__& sections,
                    const std::vector<std::vector<int>>& between, const std::vector<int>& site,
                    const std::vector<int>& core_start, const double& bend,
                    const double& scale_floor, std::ostream*) {
  using namespace snowstan;
  using stan::math::check_size_match;
  using Scalar
      = stan::return_type_t<T0__, T1__, T2__, T3__, T4__, T5__, T6__, T7__, T8__, T9__, T10__>;
  static const char* name = "melt_log_likelihood";
  const int n_sites = curves_.rows(), n_cores = site.size(), n_obs = sections.rows();
  check_size_match(name, "columns of curves", curves_.cols(), "expected", 8);
  check_size_match(name, "columns of sections", sections.cols(), "expected", 8);
  check_size_match(name, "rows of between", between.size(), "expected", 4);
  check_size_match(name, "rows of melt", melt_.size(), "sites", n_sites);
  check_size_match(name, "rows of ice_sd", ice_sd_.size(), "sites", n_sites);
  check_size_match(name, "rows of bias", bias_.size(), "cores", n_cores);
  check_size_match(name, "rows of tau", tau_.size(), "cores", n_cores);
  check_size_match(name, "rows of core_start", core_start.size(), "cores and one", n_cores + 1);
  check_size_match(name, "sections", n_obs, "those of the cores", core_start.back() - 1);
  stan::math::check_bounded(name, "site", site, 1, n_sites);
  for (int j = 0; j < 4; ++j) {
    check_size_match(name, "columns of between", between[j].size(), "sections", n_obs);
    stan::math::check_bounded(name, "between", between[j], 1,
                              int(j < 2 ? departure_.size() : layering_.size()));
  }

  Memory<Scalar> memory;
  const Argument curves(memory, curves_), departure(memory, departure_), melt(memory, melt_),
      rise(memory, rise_), ice_sd(memory, ice_sd_), bias(memory, bias_),
      layering(memory, layering_), tau(memory, tau_), surface(memory, surface_),
      fade(memory, fade_), nu(memory, nu_);
  stan::math::check_finite(name, "nu", nu.value[0]);
  const Errors errors = errors_with(name, nu.value[0]);

  int longest = 0;
  for (int i = 0; i < n_cores; ++i) longest = std::max(longest, core_start[i + 1] - core_start[i]);
  double* work = memory.template get<double>(kMeltArrays * padded(longest));

  double total = 0;
  for (int i = 0; i < n_cores; ++i) {
    const std::ptrdiff_t first = core_start[i] - 1, s = site[i] - 1;
    const auto column = [&](std::ptrdiff_t j) { return sections.data() + j * n_obs + first; };
    const auto row = [&](int j) { return between[j].data() + first; };
    const MeltCore core{core_start[i + 1] - core_start[i],
                        column(0), column(1), column(2), column(3), column(4), column(5), column(6),
                        column(7), row(0), row(1), row(2), row(3), bend, scale_floor};
    const auto parameters = [&](double* Argument::*part) {
      return MeltParameters{curves.*part + s, n_sites,          departure.*part, melt.*part + s,
                            rise.*part,       ice_sd.*part + s, bias.*part + i,  layering.*part,
                            tau.*part + i,    surface.*part,    fade.*part,      nu.*part};
    };
    total += melt_core_log_likelihood(core, parameters(&Argument::value), errors, work,
                                      parameters(&Argument::gradient));
  }
  stan::math::check_finite(name, "the log likelihood", total);

  Scalar result;
  emit(memory, &total, 1, &result, [=](const double* adjoint) {
    for (const Argument* argument : {&curves, &departure, &melt, &rise, &ice_sd, &bias, &layering,
                                     &tau, &surface, &fade, &nu}) {
      argument->push(*adjoint);
    }
  });
  return result;
}

}  // namespace model_model_namespace

#endif

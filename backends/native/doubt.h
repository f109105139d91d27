// Whether a fit is finished. mmv_gpu/_methods/auto defines all of this, and gives the reasons:
// `Criterion` in count.py, and the functions of doubt.py, noise.py and constrained.py.
#pragma once

#include "fit.h"

namespace mmv {

constexpr double kBeyondExchange = 0.5, kBeyondMultistart = 0.7, kBeyondVamp = 0.9;
constexpr double kLocalMinimum = 0.4, kUnpolished = 1e-3;
constexpr Index kFewGroups = 24, kFewMeasurements = 64;

// Every field is eight bytes long; _plain.py packs them in this order.
struct Criterion {
  const double *prices, *penalties; // by count, up to the larger of `room` and any sparsity
  Index room, finds_count;
  double enough;
};

template <class Scalar, class Stop> class Judge {
public:
  Index most = 0; // for the caller to set, for each problem

  Judge(const Criterion &criterion, const Surveyed &phi, Index signals, Fit<Scalar, Stop> &fit,
        Arena &arena)
      : criterion_(criterion), phi_(phi), fit_(fit), columns_(signals), groups_(phi.n / phi.size),
        signals_(double(signals * phi.size)), samples_(double(phi.m) / phi.size),
        energies_(arena.take<double>(signals)), order_(arena.take<Index>(criterion.room)) {}

  bool is_exact() const { return fit_.misfit <= criterion_.enough; }
  bool has_few_measurements() const { return at_most(phi_.m, phi_.n) <= kFewMeasurements; }
  bool is_fine_grid() const {
    return phi_.traits->neighbour_distance < 0.05 && has_few_measurements();
  }

  double cost(Index count, double misfit) const {
    if (misfit <= criterion_.enough)
      return double(count) - 1e6;
    return std::log(misfit) + (criterion_.finds_count ? criterion_.penalties[count] : 0);
  }

  double doubt() {
    if (!(fit_.misfit + fit_.least_loss() > criterion_.enough))
      return HUGE_VAL;
    return is_exact() ? 0 : load();
  }

  // Whether the signs may call for other rows than these.
  bool constraints_bind(double doubt) const {
    const double excess = fit_.misfit - fit_.free_misfit, weakest = fit_.least_loss();
    if (excess * free_samples() > double(fit_.count * phi_.size) * fit_.misfit)
      return true;
    if (!criterion_.finds_count && fit_.count < most && fit_.gain > significant_gain())
      return true;
    const bool is_close = !phi_.traits->is_incoherent || groups_ <= kFewGroups ||
                          (weakest < significant_gain() && columns_ >= 16);
    return is_close && (doubt > 0 || 4 * excess > weakest);
  }

  bool is_coloured() {
    constexpr double kParts = sizeof(Scalar) / sizeof(double);
    const Index weak = weak_rows();
    const double free = free_samples(), order = columns_ <= phi_.m ? double(columns_) : free;
    const double entries = free * double(columns_);
    const double statistic = kParts / 2 * entries * (order * fit_.concentration() - 1);
    const double freedom = at_least(order * (kParts * order + 2 - kParts) / 2 - 1, 1.0);
    const double score = (std::cbrt(statistic / freedom) - 1) * std::sqrt(4.5 * freedom) +
                         std::sqrt(2 / (9 * freedom));
    if (score > (weak > 0 ? kLikelyColoured : kPlainlyColoured) &&
        statistic - freedom > kMildColour * entries / 2)
      return true;
    return is_lopsided() || (weak >= 3 && weak_rows_align(weak));
  }

private:
  static constexpr double kLikelyColoured = 3, kMildColour = 0.15, kPlainlyColoured = 4.5,
                          kLopsided = 100;
  static constexpr double kTellingShare = 0.35, kFarAbove = 3, kBeyondChance = 2.1,
                          kEqualValues = 0.87;
  static constexpr double kMuchNoise = 0.15, kSomeNoise = 0.05, kFaint = 0.75,
                          kHardAmongCoherent = 0.45;
  const Criterion &criterion_;
  const Surveyed &phi_;
  Fit<Scalar, Stop> &fit_;
  const Index columns_, groups_;
  const double signals_, samples_; // of a group
  double *energies_;
  Index *order_;

  double significant_gain() const { return criterion_.prices[fit_.count] * fit_.misfit; }
  double free_samples() const { return at_least(double(phi_.m - fit_.count * phi_.size), 1e-3); }

  Index weak_rows() const {
    const double count = double(fit_.count), free = at_least(samples_ - count, 1.0);
    const double margin = (2 + 2 / signals_) * at_least(count / free, 1.0);
    const double bar = at_least(fit_.gain, criterion_.finds_count ? significant_gain() : 0);
    Index weak = 0;
    fit_.each_slot([&](Index slot) { weak += fit_.losses[slot] < margin * bar; });
    return weak;
  }

  bool is_compressible(double weak) const {
    return weak >= at_least(fit_.count / 10.0, 4.0) &&
           largest(fit_.losses, fit_.width).value >
               std::pow(10, 1.6 + 2.4 / signals_) * fit_.least_loss();
  }

  bool may_be_chance(double signals) const {
    const double n = double(groups_), count = std::clamp(double(fit_.count), 0.5, n - 0.5);
    const double naming = count * std::log(n / count) + (n - count) * std::log(n / (n - count));
    const double free = at_least(samples_ - count, 0.5);
    return -0.5 * signals * free * std::log(fit_.misfit * samples_ / free) < kBeyondChance * naming;
  }

  double load() {
    const double count = double(fit_.count), room = double(most) - count;
    const double weak = double(weak_rows()), bar = significant_gain();
    const bool is_incoherent = phi_.traits->is_incoherent, is_signal = fit_.gain > bar;
    const double signals = is_signal ? phi_.size / fit_.concentration() : signals_;

    const double all = total<double>(fit_.width, [&](Index slot) { return fit_.losses[slot]; });
    const double narrowly = bar * (1.4 + 6 / signals) * count;
    const bool is_marginal = all <= narrowly, is_chance = may_be_chance(signals);
    const bool may_be_wrong = all <= kFarAbove * narrowly || !is_incoherent;
    double missing = fit_.gain > criterion_.enough ? room : 0;
    if (criterion_.finds_count)
      missing = is_marginal ? room : at_most(std::floor(weak / 4), room);
    const bool is_suspect =
        (may_be_wrong && (is_signal || weak >= kTellingShare * count)) || is_marginal || is_chance;

    const double questioned = is_suspect ? count : weak;
    const double free =
        at_least(samples_ - count + questioned, 1.0) * (is_chance ? kEqualValues : 1);
    const auto cost_of = [&](double rows) {
      return rows > 0 ? rows * (1 + std::log(groups_ / rows) / signals) : 0;
    };
    double load = cost_of(questioned + missing) / free;
    if (load > kBeyondVamp && (is_incoherent || !(cost_of(count) > kHardAmongCoherent * samples_)))
      load = at_least(kBeyondVamp, cost_of(questioned) / free);

    const double noise = fit_.gain < kFaint * bar ? kSomeNoise : kMuchNoise;
    const bool is_noisy = fit_.misfit * samples_ > noise * at_least(samples_ - count, 1.0);
    if (!criterion_.finds_count && is_noisy && load < kBeyondMultistart)
      load = at_most(load, kUnpolished);
    load = at_least(load, 1.01 * kBeyondExchange * is_compressible(weak));
    const bool is_tiny = groups_ <= kFewGroups && (weak > 0 || !is_incoherent);
    if (is_tiny || (is_signal && may_be_wrong))
      return at_least(load, 1.01 * kLocalMinimum);
    return at_least(load, kUnpolished * (is_signal || is_fine_grid()));
  }

  bool is_lopsided() const {
    double *const first = energies_, *const last = first + columns_;
    for (Index j = 0; j < columns_; ++j)
      first[j] = energy(fit_.regression.signals[j], phi_.m);
    std::nth_element(first, first + (columns_ - 1) / 2, last);
    return *std::max_element(first, last) > kLopsided * first[(columns_ - 1) / 2];
  }

  bool weak_rows_align(Index weak) const {
    Index count = 0;
    fit_.each_slot([&](Index slot) { order_[count++] = slot; });
    std::nth_element(order_, order_ + weak - 1, order_ + count,
                     [&](Index a, Index b) { return fit_.losses[a] < fit_.losses[b]; });
    const auto row = [&](Index i) { return fit_.regression.coefficients[order_[i] * phi_.size]; };
    double cosines = 0;
    for (Index a = 0; a < weak; ++a)
      for (Index b = 0; b < a; ++b) {
        Scalar product{};
        for (Index j = 0; j < columns_; ++j)
          product = product + conjugate(row(a)[j]) * row(b)[j];
        cosines += 2 * abs2(product) / (energy(row(a), columns_) * energy(row(b), columns_));
      }
    const double pairs = double(weak * (weak - 1)), signals = double(columns_);
    const double deviation = 2 * std::sqrt((signals - 1) / (signals + 2) / pairs);
    return signals * cosines / pairs - 1 > kLikelyColoured * deviation + kMildColour;
  }
};

} // namespace mmv

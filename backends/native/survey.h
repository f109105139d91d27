// What a search needs to know of Φ. mmv_gpu/_sensing/unit.py defines the traits.
#pragma once

#include <algorithm>
#include <type_traits>

#include "cholesky.h"

namespace mmv {

// Calls `body` with one of the caller's arrays, typed by its precision.
template <class Scalar, class Body> auto with_type(const void *array, bool is_double, Body body) {
  if (is_double)
    return body(static_cast<InDouble<Scalar> *>(const_cast<void *>(array)));
  return body(static_cast<InSingle<Scalar> *>(const_cast<void *>(array)));
}

// Far from overflow and from zero, as in `ordinary_norms`; this also proves the entries finite.
inline bool is_ordinary(double energy) { return energy > 1e-24 && energy < 1e24; }

struct Traits {
  double is_sound;     // 1 if the norms are ordinary and the rank is as asked for
  double suits_single; // whether no two columns, nor those of a group, are nearly dependent
  double is_incoherent, neighbour_distance;
};

// Every field is eight bytes long; _plain.py packs them in this order.
struct SurveyTask {
  Index batch;
  const void *phi;
  Index is_double, m, n, size;
  Index rank;          // the least that it must have
  Index keeps_columns; // for fits that will gather many
  double ridge;

  // The rank is shown on part of Φ: `rank` lines across its shorter side, each so long.
  Index sample_length() const { return at_most(at_least(m, n), rank + rank / 2 + 8); }
  Index sample_stride() const { return (rank + 7) / 8 * 8; }
};

struct Surveyed : SurveyTask {
  Traits *traits;
  void *matrix, *blocks; // as in Columns
  void *sample, *factor; // that showed the rank
  void *columns;         // (n, m), scaled and in double precision; or null
  double *scale;         // of each column
};

// The findings stay in the workspace, where _plain.py knows the place of the first two.
template <class Scalar, class Stop> class Survey {
  using Real = RealOf<Scalar>;
  static constexpr Index kProbes = 8, kRowsThatShowTheRank = 256;

public:
  using Task = SurveyTask;

  Survey(const Task &task, Arena &arena, Stop &)
      : phi_{task,
             arena.take<Traits>(1),
             arena.take<Scalar>(task.m * task.n),
             arena.take<Scalar>(task.n * task.size),
             arena.take<Scalar>(task.sample_length() * task.sample_stride()),
             arena.take<Scalar>(task.rank * task.sample_stride()),
             task.keeps_columns ? arena.take<InDouble<Scalar>>(task.m * task.n) : nullptr,
             arena.take<double>(task.n)},
        m_(task.m), n_(task.n) {
    probes_ = {arena.take<Scalar>(m_ * kProbes), kProbes};
    products_ = {arena.take<Scalar>(kProbes * n_), n_};
    places_ = arena.take<Index>(task.sample_length());
  }

  const Surveyed &findings() const { return phi_; }

  void solve(Index problem) {
    *phi_.traits = {};
    const auto scaled = [&](auto *phi) { return scale_columns(phi + problem * m_ * n_); };
    if (!with_type<Scalar>(phi_.phi, phi_.is_double, scaled))
      return;
    find_blocks();
    const bool looks_full = probe();
    phi_.traits->suits_single = at_most(phi_.traits->neighbour_distance, least_in_a_group()) > 0.01;
    phi_.traits->is_sound = looks_full || has_rank();
  }

private:
  const Surveyed phi_;
  const Index m_, n_;
  Matrix<Scalar> probes_, products_;
  Index *places_;

  Matrix<Scalar> matrix() const { return view<Scalar>(phi_.matrix, n_); }

  template <class Given> bool scale_columns(const Given *phi) {
    double *const scale = phi_.scale;
    sum_down(scale, phi, n_, m_, n_, [](Given c) { return abs2(rounded<InDouble<Given>>(c)); });
    if (!std::all_of(scale, scale + n_, is_ordinary))
      return false;
    each(n_, [=](Index t) { scale[t] = 1 / std::sqrt(scale[t]); });
    for (Index i = 0; i < m_; ++i)
      each(n_, [=, row = matrix()[i], given = phi + i * n_](Index t) {
        store(row[t], rounded<Scalar>(rounded<InDouble<Given>>(given[t]) * scale[t]));
      });
    if (phi_.columns)
      keep_columns(phi);
    return true;
  }

  template <class Given> void keep_columns(const Given *phi) {
    constexpr Index kRows = 8; // as in `transpose`
    const auto columns = view<InDouble<Given>>(phi_.columns, m_);
    for (Index first = 0; first < m_; first += kRows)
      for (Index t = 0; t < n_; ++t)
        for (Index i = first; i < at_most(first + kRows, m_); ++i)
          columns[t][i] = rounded<InDouble<Given>>(phi[i * n_ + t]) * phi_.scale[t];
  }

  void find_blocks() {
    const Index size = phi_.size;
    Scalar *const blocks = static_cast<Scalar *>(phi_.blocks);
    clear(blocks, n_ * size);
    for (Index a = 0; a < size; ++a) {
      for (Index g = 0; g < n_; g += size)
        blocks[(g + a) * size + a] = from_real<Scalar>(Real(1 + phi_.ridge));
      for (Index b = a + 1; b < size; ++b)
        for (Index i = 0; i < m_; ++i)
          each(n_ / size, [=, row = matrix()[i]](Index g) {
            Scalar &entry = blocks[(g * size + a) * size + b];
            entry = entry + row[g * size + a] * conjugate(row[g * size + b]);
          });
    }
  }

  // A lower bound on the eigenvalues of all blocks.
  double least_in_a_group() const {
    const Index size = phi_.size;
    double least = 1;
    for (Index g = 0; g < n_ && size > 1; g += size) {
      const Scalar *block = static_cast<const Scalar *>(phi_.blocks) + g * size;
      for (Index a = 0; a < size; ++a) {
        double others = 0;
        for (Index b = 0; b < size; ++b)
          others += b == a ? 0 : std::sqrt(abs2(block[at_most(a, b) * size + at_least(a, b)]));
        least = at_most(1 - others, least);
      }
    }
    return least;
  }

  // Finds the traits from a few columns' correlations. Returns whether they show a full rank.
  bool probe() {
    const auto place = [&](Index p) { return Index(std::fmod(p * 0.618034, 1) * n_); };
    for (Index p = 0; p < kProbes; ++p)
      for (Index i = 0, k = place(p); i < m_; ++i)
        probes_[i][p] = matrix()[i][k];
    multiply(products_, probes_.transposed(), matrix().conjugated(), kProbes, m_, n_);
    double squares = 1, fourth_powers = 0, nearest = 0;
    for (Index p = 0; p < kProbes; ++p) {
      Scalar *const row = products_[p];
      row[place(p)] = Scalar{};
      squares += total<Real>(n_, [=](Index t) { return abs2(row[t]); }) / kProbes;
      fourth_powers += total<Real>(n_, [=](Index t) { return abs2(abs2(row[t])); }) / kProbes;
      Real most = 0;
      for (Index t = 0; t < n_; ++t)
        most = at_least(abs2(row[t]), most);
      nearest += most / kProbes;
    }
    const double rows = double(at_most(m_, n_)), redundancy = n_ / rows;
    phi_.traits->is_incoherent = fourth_powers <= 4.5 * redundancy / rows + 1e-4;
    phi_.traits->neighbour_distance = 1 - nearest;
    return m_ >= kRowsThatShowTheRank && m_ <= n_ &&
           (squares < 1.03 * redundancy || std::abs(squares / (1 + redundancy) - 1) < 0.03);
  }

  // The sample's Gram matrix is definite by more than rounding could make it.
  bool has_rank() {
    const Index rank = phi_.rank, length = phi_.sample_length(), stride = phi_.sample_stride();
    const Matrix<Scalar> lines = m_ <= n_ ? matrix() : matrix().transposed();
    const auto sample = view<Scalar>(phi_.sample, stride);
    const auto factor = view<Scalar>(phi_.factor, stride);
    clear(sample.at, length * stride);
    for (Index i = 0; i < length; ++i)
      places_[i] = i * at_least(m_, n_) / length * lines.step;
    for (Index r = 0; r < rank; ++r) {
      const Scalar *line = lines[r * at_most(m_, n_) / rank];
      for (Index i = 0; i < length; ++i)
        sample[i][r] = line[places_[i]];
    }
    upper_gram(factor, sample, rank, length, stride);
    Real trace = 0;
    for (Index r = 0; r < rank; ++r)
      trace += real_part(factor[r][r]);
    return exceeds(factor, rank, trace * Real(std::is_same_v<Real, float> ? 5e-7 : 1e-10));
  }
};

} // namespace mmv

// PyCBC's two clustering functions, given only the samples above threshold.
#include <algorithm>
#include <numeric>

#include "api.hpp"

namespace ratiofilter {
namespace {

struct Loud {
  Index index, position;
  float power;
};

// Windows tile the span. The earliest maximum of each survives if it beats the previous window's
// and is not beaten by the next's; the first window's must beat the second's.
void symmetric(Loud* begin, Loud* end, Index origin, Index window, std::vector<Index>& kept) {
  const auto window_of = [=](const Loud& sample) { return (sample.index - origin) / window; };
  Loud* last = begin;
  for (const Loud* sample = begin + 1; sample < end; ++sample) {
    if (window_of(*sample) != window_of(*last)) *++last = *sample;
    else if (sample->power > last->power) *last = *sample;
  }
  for (const Loud* peak = begin; peak <= last; ++peak) {
    const Index own = window_of(*peak);
    if (peak > begin && window_of(peak[-1]) == own - 1 && peak[-1].power >= peak->power) continue;
    if (peak < last && window_of(peak[1]) == own + 1 &&
        (own == 0 ? peak[1].power >= peak->power : peak[1].power > peak->power))
      continue;
    kept.push_back(peak->position);
  }
}

// A louder sample within the window of the survivor takes over; a later one opens a new cluster.
void findchirp(const Loud* begin, const Loud* end, Index window, std::vector<Index>& kept) {
  const Loud* survivor = begin;
  for (const Loud* sample = begin + 1; sample < end; ++sample) {
    const bool opens = sample->index - survivor->index > window;
    if (opens) kept.push_back(survivor->position);
    if (opens || sample->power > survivor->power) survivor = sample;
  }
  kept.push_back(survivor->position);
}

}  // namespace

std::vector<Index> cluster(const Index* members, const Index* indices, const Complex* values,
                           Index count, const float* threshold, Index member_count,
                           int clustering, Index begin, Index window) {
  const auto power = [values](Index i) {
    return values[i].real() * values[i].real() + values[i].imag() * values[i].imag();
  };
  std::vector<Index> bounds(member_count + 1), kept;
  std::vector<char> is_loud(count);
  for (Index i = 0; i < count; ++i)
    bounds[members[i] + 1] += is_loud[i] = power(i) > threshold[members[i]];
  std::partial_sum(bounds.begin(), bounds.end(), bounds.begin());
  std::vector<Loud> loud(bounds.back());
  std::vector<Index> next(bounds);
  for (Index i = 0; i < count; ++i)
    if (is_loud[i]) loud[next[members[i]]++] = {indices[i], i, power(i)};

  const auto earlier = [](const Loud& a, const Loud& b) { return a.index < b.index; };
  for (Index member = 0; member < member_count; ++member) {
    Loud *first = loud.data() + bounds[member], *end = loud.data() + bounds[member + 1];
    if (first == end) continue;
    if (!std::is_sorted(first, end, earlier)) std::stable_sort(first, end, earlier);
    if (clustering == kSymmetric) symmetric(first, end, begin, window, kept);
    else if (clustering == kFindchirp) findchirp(first, end, window, kept);
    else
      for (; first < end; ++first) kept.push_back(first->position);
  }
  return kept;
}

}  // namespace ratiofilter

// The Python face of the 8-bit network.
#include "binding.hpp"
#include "decoder.hpp"

namespace catalyst {
namespace {

void make_decoder(Decoder* self, const std::vector<Floats>& weights,
                  const std::vector<Array<const float, 1>>& biases, std::optional<Floats> skip) {
  require(!weights.empty() && weights.size() == biases.size(), "each layer needs its biases");
  const auto add = [](const Floats& w, const float* bias, auto& forward, auto& backward) {
    const std::size_t out = w.shape(0), in = w.shape(1);
    require(out && in && out <= kMaxWidth && in <= kMaxWidth, "a layer's size is out of range");
    require(std::all_of(w.data(), w.data() + w.size(), [](float v) { return std::isfinite(v); }),
            "a weight is not finite");
    forward.emplace_back(w.data(), bias, int(out), int(in), false);
    backward.emplace_back(w.data(), nullptr, int(in), int(out), true);
  };
  Decoder decoder;
  for (std::size_t l = 0; l < weights.size(); ++l) {
    require_shape(weights[l], biases[l].shape(0), weights[l ? l - 1 : 0].shape(l ? 0 : 1));
    add(weights[l], biases[l].data(), decoder.layers, decoder.backward);
  }
  if (skip) {
    require_shape(*skip, decoder.dout(), decoder.din());
    add(*skip, nullptr, decoder.skip, decoder.skip);
  }
  new (self) Decoder(std::move(decoder));
}

void run(const Decoder& decoder, const Decoding& job, const std::string& name, int threads) {
  const Isa isa = isa_named(name);
  for_parts(job.last, 16 * kBatch, threads, [&](std::size_t first, std::size_t last) {
    Decoding part = job;
    part.first = first, part.last = last;
    run_decoder(isa, decoder, part);
  });
}

void decoder_errors(const Decoder& decoder, Array<const std::int8_t, 3> points, float unit,
                    Floats targets, Array<float, 2> errors, const std::string& name, int threads) {
  require(points.shape(2) == std::size_t(decoder.din()), "the points have the wrong width");
  require_shape(targets, points.shape(0), decoder.dout());
  require_shape(errors, points.shape(0), points.shape(1));
  run(decoder, {points.data(), nullptr, unit, targets.data(), points.shape(1), 0,
                errors.size(), errors.data(), nullptr}, name, threads);
}

void decoder_gradients(const Decoder& decoder, Floats vectors, Floats targets,
                       Array<float, 2> gradients, const std::string& name, int threads) {
  const std::size_t n = vectors.shape(0);
  require_shape(vectors, n, decoder.din());
  require_shape(targets, n, decoder.dout());
  require_shape(gradients, n, decoder.din());
  run(decoder, {nullptr, vectors.data(), 0, targets.data(), 1, 0, n, nullptr, gradients.data()},
      name, threads);
}

void decoder_outputs(const Decoder& decoder, Floats vectors, Array<float, 2> outputs,
                     const std::string& name, int threads) {
  const std::size_t n = vectors.shape(0);
  require_shape(vectors, n, decoder.din());
  require_shape(outputs, n, decoder.dout());
  run(decoder, {nullptr, vectors.data(), 0, nullptr, 1, 0, n, nullptr, nullptr, outputs.data()}, name, threads);
}

}  // namespace

void bind_decoder(nb::module_& m) {
  nb::class_<Decoder>(m, "Decoder")
      .def("__init__", make_decoder, "weights"_a, "biases"_a, "skip"_a.none())
      .def("outputs", decoder_outputs, "vectors"_a, "outputs"_a.noconvert(), "kernel"_a, "threads"_a)
      .def("errors", decoder_errors, "points"_a, "unit"_a, "targets"_a, "errors"_a.noconvert(),
           "kernel"_a, "threads"_a)
      .def("gradients", decoder_gradients, "vectors"_a, "targets"_a, "gradients"_a.noconvert(),
           "kernel"_a, "threads"_a);
}

}  // namespace catalyst

// The extension module.
#include "binding.hpp"

NB_MODULE(_native, m) {
  using namespace catalyst;
  m.def("kernels", [] {
    std::vector<std::string> names;
    for (const Isa isa : available_isas()) names.push_back(name_of(isa));
    return names;
  });
  bind_decoder(m);
  bind_lattice(m);
  bind_trellis(m);
  bind_staged(m);
  bind_engine(m);
  bind_maxsim(m);
  bind_collection(m);
}

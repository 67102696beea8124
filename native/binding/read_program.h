#pragma once

#include <napi.h>

#include "engine/program.h"

namespace rex {

// Resolves every operator and fits every argument to its schema, so that a graph that cannot run
// fails here, by name, and not in the middle of a pass.
Program readProgram(Napi::Object description, c10::Device device);

}  // namespace rex

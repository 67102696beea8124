# Devices for a machine that has no GPU. scripts/bootstrap.js builds them, on Linux, into
#   torch/                  a libtorch whose libtorch_cuda.so is the stand-in;
#   driver/                 what Rex takes for NVIDIA's driver;
#   libmeta_kernels.so      the operators that the meta device has only in Python.
cmake_minimum_required(VERSION 3.18)
project(stand_in LANGUAGES CXX)

set(LIBTORCH_ROOT "" CACHE PATH "The folder that holds a CPU libtorch's include/ and lib/")
set(CMAKE_CXX_STANDARD 20)
set(CMAKE_UNITY_BUILD ON)
add_compile_options(-Wall -Wextra -Werror)
include_directories(SYSTEM "${LIBTORCH_ROOT}/include")
link_directories("${LIBTORCH_ROOT}/lib")
link_libraries(torch_cpu c10)

add_library(meta_kernels SHARED meta_kernels.cpp)
add_library(torch_cuda SHARED kernels.cpp memory.cpp streams.cpp)
set_target_properties(torch_cuda PROPERTIES LIBRARY_OUTPUT_DIRECTORY torch/lib)

file(MAKE_DIRECTORY "${CMAKE_BINARY_DIR}/torch/lib" "${CMAKE_BINARY_DIR}/driver")
file(CREATE_LINK "${LIBTORCH_ROOT}/include" "${CMAKE_BINARY_DIR}/torch/include" SYMBOLIC)
file(CREATE_LINK "${LIBTORCH_ROOT}/lib/libc10.so" "${CMAKE_BINARY_DIR}/driver/libcuda.so.1" SYMBOLIC)
file(GLOB libraries RELATIVE "${LIBTORCH_ROOT}" "${LIBTORCH_ROOT}/lib/*.so*")
foreach(library ${libraries})
  file(CREATE_LINK "${LIBTORCH_ROOT}/${library}" "${CMAKE_BINARY_DIR}/torch/${library}" SYMBOLIC)
endforeach()

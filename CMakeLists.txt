cmake_minimum_required(VERSION 3.18...3.31)
project(catalyst_lit LANGUAGES NONE)

# conf/ stays at the top of the checkout; the installed commands find it inside the package.
if(NOT SKBUILD_STATE STREQUAL "editable")
  install(DIRECTORY conf DESTINATION catalyst_lit)
endif()

include(CheckLanguage)
if(NOT DEFINED ENV{CATALYST_NO_NATIVE})
  check_language(CXX)
endif()
if(NOT CMAKE_CXX_COMPILER OR DEFINED ENV{CATALYST_NO_NATIVE})
  message(WARNING "No C++ compiler: catalyst-lit will use its slow NumPy kernels.")
  return()
endif()
enable_language(CXX)

find_package(Python 3.11 REQUIRED COMPONENTS Interpreter Development.Module)
find_package(nanobind CONFIG REQUIRED)
find_package(Threads REQUIRED)

set(SHARED catalyst_lit/native)
set(ENGINE catalyst_lit/*/native)
file(GLOB SOURCES CONFIGURE_DEPENDS ${SHARED}/*.cpp catalyst_lit/quantizers/*/native/*.cpp ${ENGINE}/*.cpp)
file(GLOB ROUNDS_LIKE_NUMPY ${SHARED}/*.cpp catalyst_lit/quantizers/trellis/native/*.cpp
  catalyst_lit/quantizers/staged/native/*.cpp ${ENGINE}/*.cpp)
nanobind_add_module(_native NOMINSIZE NB_STATIC ${SOURCES})
target_include_directories(_native PRIVATE catalyst_lit)
target_compile_features(_native PRIVATE cxx_std_20)
target_link_libraries(_native PRIVATE Threads::Threads)
if(NOT MSVC)
  # No -march: each kernel names its instruction set, and one is chosen at run time.
  target_compile_options(_native PRIVATE -O3 -fno-math-errno -fno-trapping-math -Wall -Wextra)
  set_source_files_properties(${ROUNDS_LIKE_NUMPY} PROPERTIES COMPILE_OPTIONS -ffp-contract=off)
endif()

option(CATALYST_SANITIZE "Build with AddressSanitizer and UBSan" OFF)
if(CATALYST_SANITIZE)
  set(SANITIZERS -fsanitize=address,undefined,float-cast-overflow -fno-sanitize-recover=all)
  target_compile_options(_native PRIVATE ${SANITIZERS} -O1 -g -D_GLIBCXX_ASSERTIONS)
  target_link_options(_native PRIVATE ${SANITIZERS})
endif()

install(TARGETS _native LIBRARY DESTINATION catalyst_lit/quantizers/lattice)

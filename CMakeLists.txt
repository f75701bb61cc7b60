cmake_minimum_required(VERSION 3.18...3.30)
project(gpubeam LANGUAGES NONE)

option(GPUBEAM_SANITIZE "Build for AddressSanitizer and UBSan" OFF)

# The CUDA sources are compiled at run time, so they ship as they are.
install(DIRECTORY kernels/common kernels/cuda DESTINATION gpubeam/kernels)

include(CheckLanguage)
if(NOT DEFINED ENV{CXX} OR "$ENV{CXX}" STREQUAL "")
  check_language(CXX)
else()
  # A CXX that names no compiler must not stop the install.
  separate_arguments(compiler NATIVE_COMMAND "$ENV{CXX}")
  execute_process(COMMAND ${compiler} --version RESULT_VARIABLE failed OUTPUT_QUIET ERROR_QUIET)
  if(NOT failed)
    check_language(CXX)
  endif()
endif()
if(NOT CMAKE_CXX_COMPILER)
  message(WARNING "No C++ compiler: gpubeam is installed without its native back end.")
  return()
endif()
enable_language(CXX)
find_package(Python 3.11 COMPONENTS Interpreter Development.Module)
if(NOT CMAKE_CXX_COMPILER_ID MATCHES "GNU|Clang" OR MSVC OR NOT Python_FOUND)
  message(WARNING "The native back end needs GCC or Clang and the Python headers: left out.")
  return()
endif()

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
find_package(nanobind CONFIG REQUIRED)
find_package(Threads REQUIRED)

nanobind_add_module(_native NOMINSIZE kernels/cpu/binding.cpp)
target_link_libraries(_native PRIVATE Threads::Threads)

if(GPUBEAM_SANITIZE)
  set(sanitize -O1 -fsanitize=address,undefined -fno-sanitize-recover=all
               -fno-sanitize-address-use-after-scope)
  target_compile_options(_native PRIVATE ${sanitize})
  target_link_options(_native PRIVATE ${sanitize})
endif()

# One copy of the kernel for each instruction set; the binding chooses at run time.
function(add_kernel name lanes)
  add_library(${name} OBJECT kernels/cpu/kernel.cpp)
  target_compile_definitions(${name} PRIVATE GB_NAME=${name} GB_LANES=${lanes})
  target_compile_options(${name} PRIVATE -O2 -Wall -Wno-psabi -ffp-contract=fast ${ARGN} ${sanitize})
  target_link_libraries(_native PRIVATE ${name})
  string(TOUPPER ${name} upper)
  target_compile_definitions(_native PRIVATE GB_HAS_${upper})
endfunction()

if(CMAKE_SYSTEM_PROCESSOR MATCHES "^(aarch64|arm64)$")
  add_kernel(neon 4)
else()
  add_kernel(portable 4)
endif()
if(GPUBEAM_SANITIZE)
  # AVX-512's sixteen lanes in portable instructions, so that any processor can test that width.
  add_kernel(wide 16)
elseif(CMAKE_SYSTEM_PROCESSOR MATCHES "^(x86_64|AMD64|amd64)$")
  add_kernel(avx2 8 -mavx2 -mfma)
  add_kernel(avx512 16 -mavx512f -mfma)
endif()

install(TARGETS _native LIBRARY DESTINATION gpubeam)

cmake_minimum_required(VERSION 3.18)
project(hpc_mcgms LANGUAGES CXX)

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
find_package(Python 3.11 REQUIRED COMPONENTS Interpreter Development.Module)
find_package(nanobind CONFIG REQUIRED)

file(GLOB SOURCES CONFIGURE_DEPENDS cpp/*.cpp)
nanobind_add_module(_core NOMINSIZE NB_DOMAIN hpc_mcgms ${SOURCES})
install(TARGETS _core LIBRARY DESTINATION hpc_mcgms)

# The examples' geometry sources travel with the package.
install(DIRECTORY meshes/ DESTINATION hpc_mcgms/meshes FILES_MATCHING PATTERN "*.geo")

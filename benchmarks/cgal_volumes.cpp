// The peer for Voronoi volumes: CGAL's Delaunay triangulation, then one pass over its tetrahedra.
// Reads points from argv[1], writes volumes to argv[2], and prints the seconds between. Unbounded cells are
// meaningless. With no argv[2], it prints the seconds of the triangulation alone, and its count of tetrahedra.
#include <CGAL/Delaunay_triangulation_3.h>
#include <CGAL/Exact_predicates_inexact_constructions_kernel.h>
#include <CGAL/Triangulation_vertex_base_with_info_3.h>

#include <chrono>
#include <fstream>
#include <iostream>

using Kernel = CGAL::Exact_predicates_inexact_constructions_kernel;
using Vertex = CGAL::Triangulation_vertex_base_with_info_3<size_t, Kernel>;
using Structure = CGAL::Triangulation_data_structure_3<Vertex, CGAL::Delaunay_triangulation_cell_base_3<Kernel>>;

int main(int argc, char** argv) {
    std::vector<std::pair<Kernel::Point_3, size_t>> points;
    std::ifstream input(argv[1], std::ios::binary);
    for (double x[3]; input.read(reinterpret_cast<char*>(x), sizeof x);)
        points.emplace_back(Kernel::Point_3(x[0], x[1], x[2]), points.size());

    const auto start = std::chrono::steady_clock::now();
    const CGAL::Delaunay_triangulation_3<Kernel, Structure> triangulation(points.begin(), points.end());
    if (argc == 2) {
        std::cout << std::chrono::duration<double>(std::chrono::steady_clock::now() - start).count();
        std::cout << " " << triangulation.number_of_finite_cells();
        return 0;
    }
    std::vector<double> volumes(points.size());
    // Each face with its corners in positive order, and the fourth corner last.
    constexpr int FACES[4][3] = {{0, 1, 2}, {1, 0, 3}, {0, 2, 3}, {2, 1, 3}};
    for (const auto cell : triangulation.finite_cell_handles()) {
        const auto corner = [&](int number) { return cell->vertex(number)->point(); };
        const auto center = CGAL::circumcenter(corner(0), corner(1), corner(2), corner(3));
        for (const auto& face : FACES) {
            const auto middle = CGAL::circumcenter(corner(face[0]), corner(face[1]), corner(face[2]));
            for (int edge = 0; edge < 3; ++edge) {
                const int from = face[edge], to = face[(edge + 1) % 3];
                const double half = CGAL::volume(corner(from), corner(to), middle, center) / 2;
                volumes[cell->vertex(from)->info()] += half;
                volumes[cell->vertex(to)->info()] += half;
            }
        }
    }
    std::cout << std::chrono::duration<double>(std::chrono::steady_clock::now() - start).count();
    std::ofstream(argv[2], std::ios::binary).write(reinterpret_cast<char*>(volumes.data()), 8 * volumes.size());
}

// Exceptions through destructors, across threads, and out of main.
#include <future>
#include <iostream>
#include <stdexcept>
#include <vector>

struct Noisy {
    ~Noisy() { std::cout << "unwound" << std::endl; }
};

int main() {
    auto task = std::async(std::launch::async, [] {
        Noisy noisy;
        return std::vector<int>(3).at(7);
    });
    try {
        task.get();
    } catch (const std::out_of_range &error) {
        std::cout << error.what() << std::endl;
    }
    throw std::runtime_error("uncaught");
}

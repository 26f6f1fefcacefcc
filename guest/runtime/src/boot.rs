//! A fresh guest's first steps.

pub extern "C" fn start() {
    crate::time::clock::start();
}

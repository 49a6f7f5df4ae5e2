//! Preloaded into servers, it makes every disk sync a fixed wait, so that latency can be measured on a noisy disk.
//! Nothing is synced, so it is for the benchmark alone.
// Standing in for a C function needs its exact name.
#![allow(unsafe_code)]

use std::{ffi::c_int, time::Duration};

#[unsafe(no_mangle)]
pub extern "C" fn fsync(_file: c_int) -> c_int {
    std::thread::sleep(Duration::from_millis(4));
    0
}

#[unsafe(no_mangle)]
pub extern "C" fn fdatasync(file: c_int) -> c_int {
    fsync(file)
}

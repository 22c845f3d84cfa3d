//! The container image, run by crun as the shipped DaemonSet and containerlab topology describe.
//!
//! These tests play the parts of the kubelet and of containerlab. They fail at any field of theirs
//! that they do not know, so that none is silently ignored.

mod containerlab;
mod image;
mod kubernetes;
mod runtime;

use std::fs;

use serde_json::Value;
use weir_lab::workspace;

fn items(list: &Value) -> &[Value] {
    list.as_array().map_or(&[], Vec::as_slice)
}

#[track_caller]
fn text(value: &Value) -> &str {
    value.as_str().expect("a string")
}

fn texts(list: &Value) -> Vec<&str> {
    items(list).iter().map(text).collect()
}

/// An object that may have only these fields.
#[track_caller]
fn known<'a>(object: &'a Value, fields: &str) -> &'a Value {
    for key in object.as_object().expect("an object").keys() {
        assert!(fields.split_whitespace().any(|it| it == key), "the lab does not know `{key}`");
    }
    object
}

/// The YAML documents of a file under `packaging`.
fn shipped(file: &str) -> Vec<Value> {
    let yaml = fs::read_to_string(workspace().join("packaging").join(file)).unwrap();
    serde_saphyr::from_multiple(&yaml).unwrap()
}

/// Checks that the first of two paths has a quarter of some flows, within 5.5 standard deviations.
#[track_caller]
fn assert_quarter(first: usize, all: usize) {
    let margin = 5.5 * (all as f64 * 0.25 * 0.75).sqrt();
    assert!((first as f64 - all as f64 / 4.0).abs() <= margin, "{first} of {all}");
}

//! Checked settings.

mod data;

mod model;

mod topology;

//! The `[topology]` table.

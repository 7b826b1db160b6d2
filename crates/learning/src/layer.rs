//! Where each weight and bias of an affine layer lies in a parameter buffer.

use std::ops::Range;

use crate::rows::{LANES, padded_width};

/// Outputs in a full panel: as many sums as AVX2's 16 registers hold, with room for operands.
pub(super) const PANEL: usize = 10;

/// An affine map. Its bias is the weight of a constant input, numbered `inputs`.
///
/// A dense layer is cut into panels of 10, 4, 2 or 1 outputs. A panel holds a line of 16 inputs for
/// each of its outputs, then the next line for each, so a kernel reads it as one stream. A sparse
/// layer holds all outputs of one input, then those of the next.
#[derive(Clone, Debug)]
pub struct Layer {
    pub inputs: usize,
    pub outputs: usize,
    pub sparse: bool,
    span: Range<usize>,
    work_start: usize,
}

impl Layer {
    /// Layers between consecutive `widths`, end to end. Only the first can be sparse.
    pub fn stack(widths: &[usize], sparse: bool) -> Vec<Self> {
        let (mut end, mut work_start) = (0, 0);
        let layer = |(depth, pair): (usize, &[usize])| {
            let (inputs, outputs, sparse, start) = (pair[0], pair[1], sparse && depth == 0, end);
            let rows = if sparse { inputs + 1 } else { padded_width(inputs) };
            end += (rows * outputs).next_multiple_of(LANES);
            let layer = Self { inputs, outputs, sparse, span: start..end, work_start };
            work_start = layer.work().end;
            layer
        };
        widths.windows(2).enumerate().map(layer).collect()
    }

    /// The layer's floats in the buffer, padding included.
    #[inline]
    pub fn span(&self) -> Range<usize> {
        self.span.clone()
    }

    /// Lines in a padded row of inputs.
    #[inline]
    pub fn lines(&self) -> usize {
        self.inputs / LANES + 1
    }

    /// Lines set aside for one row's outputs: a padded row for the next layer, and one to spare
    /// because each panel writes a whole line.
    #[inline]
    pub fn stride(&self) -> usize {
        self.outputs / LANES + 2
    }

    /// This layer's share of the lines that one row needs for the outputs of all layers.
    #[inline]
    pub fn work(&self) -> Range<usize> {
        self.work_start..self.work_start + self.stride()
    }

    /// The outputs of each panel.
    #[inline]
    pub(crate) fn panels(&self) -> Panels {
        Panels(0..self.outputs)
    }

    /// The place in the buffer of the weight from `input` to `output`.
    pub fn index(&self, output: usize, input: usize) -> usize {
        if self.sparse {
            return self.span.start + input * self.outputs + output;
        }
        let panel = Panels(output - output % PANEL..self.outputs)
            .find(|panel| panel.contains(&output))
            .expect("the panels cover every output");
        let line =
            panel.start * self.lines() + input / LANES * panel.len() + (output - panel.start);
        self.span.start + line * LANES + input % LANES
    }

    /// The places of the weights, output by output: the same order in either layout.
    pub fn weights(&self) -> impl Iterator<Item = usize> {
        (0..self.outputs)
            .flat_map(move |output| (0..self.inputs).map(move |input| self.index(output, input)))
    }

    pub fn biases(&self) -> impl Iterator<Item = usize> {
        (0..self.outputs).map(|output| self.index(output, self.inputs))
    }

    /// The stretches of the buffer that are not padding, in ascending order.
    pub fn runs(&self) -> Vec<Range<usize>> {
        let mut runs = Vec::new();
        if self.sparse {
            runs.push(self.span.start..self.index(self.outputs - 1, self.inputs) + 1);
            return runs;
        }
        let last_line = self.inputs - self.inputs % LANES;
        for panel in self.panels() {
            runs.push(self.index(panel.start, 0)..self.index(panel.start, last_line));
            let tail = |output| self.index(output, last_line)..self.index(output, self.inputs) + 1;
            runs.extend(panel.map(tail));
        }
        runs
    }
}

/// Cuts a range of outputs into panels, widest first.
pub(super) struct Panels(Range<usize>);

impl Iterator for Panels {
    type Item = Range<usize>;

    #[inline]
    fn next(&mut self) -> Option<Range<usize>> {
        let first = self.0.start;
        self.0.start += match self.0.len() {
            0 => return None,
            1 => 1,
            2..4 => 2,
            4..PANEL => 4,
            _ => PANEL,
        };
        Some(first..self.0.start)
    }
}

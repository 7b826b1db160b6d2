//! The few SVG shapes that plots are made of, and the escaping that keeps users' text text.

pub(super) const WIDTH: f64 = 440.0;
pub(super) const FONT_SIZE: f64 = 13.0;
pub(super) const INK: &str = "#24292f";
pub(super) const GRID: &str = "#e3e6ea";

/// Text that is safe between tags and in attributes, in both HTML and XML.
pub(crate) fn escape(text: &str) -> String {
    let forbidden = |c: char| {
        (c.is_control() && !matches!(c, '\n' | '\t')) || matches!(c, '\u{fffe}' | '\u{ffff}')
    };
    quick_xml::escape::escape(text.replace(forbidden, "\u{fffd}")).into_owned()
}

/// About how wide text is. Viewers choose the font, so it cannot be measured.
pub(super) fn text_width(text: &str) -> f64 {
    text.chars().map(glyph_width).sum()
}

fn glyph_width(glyph: char) -> f64 {
    FONT_SIZE
        * match glyph {
            ' ' | '.' | ',' | 'i' | 'j' | 'l' | 't' | 'f' | 'r' => 0.32,
            'm' | 'w' | 'A'..='Z' => 0.78,
            '\u{1100}'.. => 1.0,
            _ => 0.57,
        }
}

/// `text`, with its middle left out if it is wider than `width`. Names often differ only at the end.
pub(super) fn shortened(text: &str, width: f64) -> String {
    if text_width(text) <= width {
        return text.into();
    }
    let half = |glyphs: &mut dyn Iterator<Item = char>| -> Vec<char> {
        let mut room = (width - FONT_SIZE) / 2.0;
        let fits = |&glyph: &char| {
            room -= glyph_width(glyph);
            room >= 0.0
        };
        glyphs.take_while(fits).collect()
    };
    let (head, tail) = (half(&mut text.chars()), half(&mut text.chars().rev()));
    head.into_iter().chain(['…']).chain(tail.into_iter().rev()).collect()
}

#[derive(Clone, Copy)]
pub(super) enum Anchor {
    Start,
    Middle,
    End,
}

/// A drawing, with y downward.
pub(crate) struct Svg {
    width: f64,
    height: f64,
    body: String,
}

impl Svg {
    pub(super) fn new(width: f64, height: f64) -> Self {
        Self { width, height, body: String::new() }
    }

    pub fn is_wide(&self) -> bool {
        self.width > WIDTH
    }

    /// The whole element, which is also a whole file.
    pub fn markup(&self, title: &str) -> String {
        let (Self { width, height, body }, title) = (self, escape(title));
        format!(
            "<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"{width:.0}\" height=\"{height:.0}\" \
             viewBox=\"0 0 {width:.0} {height:.0}\" role=\"img\" aria-label=\"{title}\" \
             font-family=\"Helvetica,Arial,sans-serif\" font-size=\"{FONT_SIZE}\" fill=\"{INK}\">\n\
             <rect width=\"100%\" height=\"100%\" fill=\"#fff\"/>\n{body}</svg>\n"
        )
    }

    /// Text whose middle is at height `y`.
    pub(super) fn text(&mut self, at: (f64, f64), anchor: Anchor, text: &str) {
        self.styled_text(at, anchor, "", text);
    }

    pub(super) fn styled_text(
        &mut self,
        (x, y): (f64, f64),
        anchor: Anchor,
        attributes: &str,
        text: &str,
    ) {
        let anchor = ["start", "middle", "end"][anchor as usize];
        let (y, text) = (y + 0.33 * FONT_SIZE, escape(text));
        self.body += &format!(
            "<text x=\"{x:.1}\" y=\"{y:.1}\" text-anchor=\"{anchor}\" {attributes}>{text}</text>\n"
        );
    }

    /// Text that reads upward.
    pub(super) fn upright_text(&mut self, (x, y): (f64, f64), anchor: Anchor, text: &str) {
        self.styled_text((x, y), anchor, &format!("transform=\"rotate(-90 {x:.1} {y:.1})\""), text);
    }

    /// Separate straight lines.
    pub(super) fn segments(
        &mut self,
        segments: impl IntoIterator<Item = [(f64, f64); 2]>,
        color: &str,
        width: f64,
    ) {
        let path: String = segments.into_iter().map(outline).collect();
        if !path.is_empty() {
            self.body +=
                &format!("<path d=\"{path}\" stroke=\"{color}\" stroke-width=\"{width}\"/>\n");
        }
    }

    pub(super) fn curve(
        &mut self,
        points: impl IntoIterator<Item = (f64, f64)>,
        color: &str,
        dashes: &str,
    ) {
        self.body += &format!(
            "<path d=\"{}\" fill=\"none\" stroke=\"{color}\" stroke-width=\"1.8\" \
             stroke-linejoin=\"round\" stroke-dasharray=\"{dashes}\"/>\n",
            outline(points)
        );
    }

    pub(super) fn area(
        &mut self,
        points: impl IntoIterator<Item = (f64, f64)>,
        color: &str,
        opacity: f64,
    ) {
        let path = outline(points);
        self.body +=
            &format!("<path d=\"{path}Z\" fill=\"{color}\" fill-opacity=\"{opacity}\"/>\n");
    }

    pub(super) fn rectangle(&mut self, (x, y): (f64, f64), (w, h): (f64, f64), color: &str) {
        self.body += &format!(
            "<rect x=\"{x:.1}\" y=\"{y:.1}\" width=\"{w:.1}\" height=\"{h:.1}\" fill=\"{color}\"/>\n"
        );
    }

    /// A disc that shows `tip` under the pointer.
    pub(super) fn disc(&mut self, (x, y): (f64, f64), radius: f64, color: &str, tip: &str) {
        self.body += &format!(
            "<circle cx=\"{x:.1}\" cy=\"{y:.1}\" r=\"{radius:.1}\" fill=\"{color}\" \
             stroke=\"#fff\" stroke-width=\"0.8\"><title>{}</title></circle>\n",
            escape(tip)
        );
    }
}

fn outline(points: impl IntoIterator<Item = (f64, f64)>) -> String {
    let step = |(at, (x, y))| format!("{}{x:.1} {y:.1}", if at == 0 { 'M' } else { 'L' });
    points.into_iter().enumerate().map(step).collect()
}

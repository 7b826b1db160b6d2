//! Walks the elements of GraphML and GEXF. Entities that a document defines are never expanded.

use quick_xml::events::{BytesStart, Event};
use quick_xml::{Reader, XmlVersion};

use super::{Fault, MAX_NESTING, Parsed};

/// What a format makes of the elements.
pub(super) trait Document {
    /// What an open element describes.
    type Element;

    fn start(&mut self, tag: &Tag, parents: &mut [Self::Element]) -> Parsed<Self::Element>;

    fn text(&mut self, _text: &str, _within: &mut Self::Element) {}

    fn end(&mut self, element: Self::Element, parents: &mut [Self::Element]) -> Parsed<()>;
}

pub(super) struct Tag<'a> {
    start: BytesStart<'a>,
    pub(super) line: usize,
}

impl Tag<'_> {
    /// Without its namespace.
    pub(super) fn name(&self) -> &str {
        self.start.local_name().into_inner()
    }

    pub(super) fn attribute(&self, name: &str) -> Parsed<Option<String>> {
        let found =
            self.start.try_get_attribute(name).map_err(|cause| malformed(self.line, cause))?;
        let value = found.map(|found| found.normalized_value(XmlVersion::Implicit1_0));
        Ok(value.transpose().map_err(|cause| malformed(self.line, cause))?.map(String::from))
    }

    pub(super) fn has(&self, name: &str, value: &str) -> Parsed<bool> {
        Ok(self.attribute(name)?.as_deref() == Some(value))
    }
}

/// The name of the outermost element.
pub(super) fn root(text: &str) -> Option<String> {
    let mut reader = Reader::from_str(text);
    reader.config_mut().allow_dangling_amp = true;
    loop {
        match reader.read_event().ok()? {
            Event::Start(tag) | Event::Empty(tag) => {
                return Some(tag.local_name().into_inner().into());
            }
            Event::Eof => return None,
            _ => {}
        }
    }
}

pub(super) fn walk(text: &str, document: &mut impl Document) -> Parsed<()> {
    let mut reader = Reader::from_str(text);
    reader.config_mut().expand_empty_elements = true;
    reader.config_mut().allow_dangling_amp = true;
    let (mut open, mut lines) = (Vec::new(), Vec::new());
    let (mut line, mut counted) = (1, 0);
    loop {
        let position = (reader.buffer_position() as usize).clamp(counted, text.len());
        line += text.as_bytes()[counted..position].iter().filter(|&&byte| byte == b'\n').count();
        counted = position;
        match (reader.read_event().map_err(|cause| malformed(line, cause))?, open.last_mut()) {
            (Event::Start(_), _) if lines.len() == MAX_NESTING => {
                return Err(Fault::too_deep(line, "elements"));
            }
            (Event::Start(start), _) => {
                let element = document.start(&Tag { start, line }, &mut open)?;
                open.push(element);
                lines.push(line);
            }
            (Event::End(_), _) => {
                lines.pop();
                if let Some(element) = open.pop() {
                    document.end(element, &mut open)?;
                }
            }
            (Event::Text(text), Some(within)) => document.text(&text, within),
            (Event::CData(text), Some(within)) => document.text(&text, within),
            (Event::GeneralRef(name), Some(within)) => {
                let reference = format!("&{};", &*name);
                let text = quick_xml::escape::unescape(&reference);
                document.text(text.as_deref().unwrap_or(&reference), within);
            }
            (Event::Eof, _) => {
                return lines.last().map_or(Ok(()), |&line| Err(Fault::unclosed(line, "element")));
            }
            _ => {}
        }
    }
}

fn malformed(line: usize, cause: impl std::fmt::Display) -> Fault {
    Fault::at(
        line,
        format_args!("the XML is malformed ({cause}); repair it or export the graph again"),
    )
}

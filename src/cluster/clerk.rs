//! The thread that answers other workers' questions.

use std::collections::HashMap;

use crossbeam_channel::Receiver;

use super::station::{Inquiry, Station};
use super::wire::{Answer, Note, Question};
use crate::engine::Command;
use crate::runtime::metrics::{Evaluator, Gathered};

/// What is kept for one asker between its questions.
#[derive(Default)]
struct File {
    /// The nodes as they were read for its snapshot.
    gathered: Option<Gathered>,
    /// The last answer, for a question that is repeated because the answer was slow or lost.
    answered: Option<(u64, Answer)>,
}

pub(super) fn run(station: &Station, inquiries: &Receiver<Option<Inquiry>>) {
    let mut files: HashMap<u32, File> = HashMap::new();
    let inquiries = inquiries.iter().map_while(|inquiry| inquiry);
    for (asker, number, question) in
        inquiries.filter(|(asker, ..)| (asker.worker as usize) < station.lanes.len())
    {
        let file = files.entry(asker.worker).or_default();
        let answer = match file.answered.take() {
            Some((answered, answer)) if answered == number => answer,
            _ => {
                answer(station, asker.worker, question, &mut file.gathered).unwrap_or(Answer::None)
            }
        };
        station.send(asker.worker, Note::Answer(number, answer.clone()).encode());
        file.answered = Some((number, answer));
    }
}

fn answer(
    station: &Station,
    asker: u32,
    question: Question,
    gathered: &mut Option<Gathered>,
) -> Option<Answer> {
    if let Question::Summaries = question {
        return Some(Answer::Summaries(station.state().summaries.clone()));
    }
    let scene = station.scene.get()?;
    let problem = &scene.local.problem;
    let evaluator = Evaluator(problem.clone());
    let read = || {
        scene.local.coordinator.ask(|_, reply| Command::Report(None, reply)).ok().map(Gathered::of)
    };
    match question {
        Question::Incarnation => Some(Answer::Incarnation(scene.incarnation(asker))),
        Question::Center => {
            let center = evaluator.center(&gathered.insert(read()?).reports).ok()?;
            Some(Answer::Center(center, station.state().traffic))
        }
        Question::Standing(mean, precision) if problem.model.admits(&mean) => Some(
            Answer::Standing(evaluator.standing(&gathered.take().or_else(read)?, &mean, precision)),
        ),
        Question::Scores(mean, precision) if problem.model.admits(&mean) => {
            Some(Answer::Scores(evaluator.scores(&mean, precision)))
        }
        Question::Survey(survey, params) if problem.model.admits(&params) => {
            Some(Answer::Survey(problem.model.survey(survey, &params, &problem.data.train)))
        }
        Question::Conclude(conclusion) if problem.model.admits(&conclusion.model) => {
            station.state().conclusion = Some(*conclusion);
            None
        }
        _ => {
            station.state().traffic.malformed += 1;
            None
        }
    }
}
